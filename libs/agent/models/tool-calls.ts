import { randomBytes } from "node:crypto";
import { z } from "zod";
import { parseJson, type ToolCall } from "#core/protocol";

/** A whole tool call, or a piece of a streamed one. */
export const CallFragment = z.object({
  index: z.number().nullish(),
  id: z.union([z.string(), z.number()]).nullish(),
  function: z.object({ name: z.string().nullish(), arguments: z.unknown().optional() }).nullish(),
  extra_content: z.unknown().optional(),
});
export type CallFragment = z.infer<typeof CallFragment>;

interface Draft {
  index: number | undefined;
  id: string;
  name: string;
  arguments: string;
  extra: unknown;
}

/** Puts tool calls together, whether or not the provider numbers them, names them twice or reuses their ids. */
export class CallAssembler {
  readonly #drafts: Draft[] = [];

  addWhole(call: CallFragment): void {
    this.#drafts.push(draftOf(call));
  }

  addFragment(fragment: CallFragment): void {
    const piece = draftOf(fragment);
    const open = this.#continuedBy(piece);
    if (!open) {
      this.#drafts.push(piece);
      return;
    }
    open.id ||= piece.id;
    if (piece.name !== open.name) open.name += piece.name;
    open.arguments += piece.arguments;
    open.extra ??= piece.extra;
  }

  finish(): ToolCall[] {
    const taken = new Set([""]);
    return this.#drafts
      .filter((draft) => draft.id || draft.name || draft.arguments)
      .map((draft) => {
        const id = taken.has(draft.id) ? `call_${randomBytes(9).toString("hex")}` : draft.id;
        taken.add(id);
        const call = { id, type: "function", function: { name: draft.name, arguments: draft.arguments } };
        return draft.extra ? { ...call, extra_content: draft.extra } : call;
      });
  }

  #continuedBy(piece: Draft): Draft | undefined {
    const open = this.#drafts.findLast((draft) =>
      piece.index === undefined ? !piece.id || draft.id === piece.id : draft.index === piece.index,
    );
    if (!open || !piece.name || !open.name) return open;

    // From here on the piece has a name. It is either the next call or a provider repeating itself.
    if (piece.id && piece.id !== open.id) return undefined;
    const renamed = piece.name !== open.name;
    if (renamed && piece.index === undefined) return undefined;
    return (renamed || piece.arguments) && isCompleteJson(open.arguments) ? undefined : open;
  }
}

function draftOf(fragment: CallFragment): Draft {
  const args = fragment.function?.arguments ?? "";
  return {
    index: fragment.index ?? undefined,
    id: String(fragment.id ?? ""),
    name: fragment.function?.name ?? "",
    arguments: typeof args === "string" ? args : JSON.stringify(args),
    extra: fragment.extra_content,
  };
}

function isCompleteJson(text: string): boolean {
  return text.trimEnd().endsWith("}") && parseJson(text) !== undefined;
}
