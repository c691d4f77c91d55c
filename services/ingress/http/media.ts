import { z } from "zod";
import { Channel, Id, KrillError, mediaOwner } from "#core/protocol";
import { MediaStore } from "#infra/storage";
import { asSpeaker, speakAs } from "../access.ts";
import { headerOf, route } from "./route.ts";

const upload = route({
  id: "uploadMedia",
  method: "POST",
  path: "/api/channels/:channel/media",
  summary: "Store a file for this channel's messages to refer to",
  params: z.object({ channel: Channel }),
  query: z.object({
    filename: z.string().max(255).optional(),
    sender_id: Id.optional().describe("Whose it is, so that `erase` finds it."),
  }),
  body: "file",
  replies: { 201: [z.object({ ref: z.string(), filename: z.string(), content_type: z.string(), size: z.int() })] },

  async handle({ runtime, control }, { caller, params, query, body, request, reply }) {
    const bytes = body as Buffer;
    const type = headerOf(request, "content-type");
    if (bytes.length === 0 || /^multipart\//i.test(type ?? "")) {
      throw new KrillError(
        "invalid_media",
        "The body must be the file itself, as `curl --data-binary @file` sends it.",
      );
    }
    // This is what curl calls a body that it knows nothing about.
    const contentType = type === "application/x-www-form-urlencoded" ? undefined : type;
    const store = new MediaStore(runtime.settings.current);
    const named = { channel: params.channel, sender_id: query.sender_id };
    const { channel, sender_id } = caller.person ? speakAs(caller.person, named) : named;
    const speaker = sender_id ? asSpeaker({ channel, sender_id }) : undefined;
    if (speaker) await control.limits.countUpload(speaker, bytes.length);
    const owner = speaker ? mediaOwner(speaker) : { owner: channel };
    const info = await store.put({ bytes, contentType, filename: query.filename, ...owner });
    void reply.code(201);
    return { ref: info.ref, filename: info.filename, content_type: info.contentType, size: info.size };
  },
});

const download = route({
  id: "downloadMedia",
  method: "GET",
  path: "/api/media/:id",
  summary: "Fetch the file behind media://<id>",
  params: z.object({ id: z.string().max(200) }),
  replies: { 200: ["*/*"] },

  async handle({ runtime, control }, { caller, params, reply }) {
    const store = new MediaStore(runtime.settings.current);
    const ref = `media://${params.id.replace(/^media:\/\//, "")}`;
    const info = await control.findMedia(ref, caller);
    const bytes = await store.read(ref);
    const name = encodeURIComponent(info?.filename.toWellFormed() ?? "").replace(/['()*]/g, "_");
    // A file that a model or a stranger made must never run as a page of this origin.
    void reply.headers({
      "content-type": /^[\w.+-]+\/[\w.+-]+$/.test(info?.contentType ?? "")
        ? info?.contentType
        : "application/octet-stream",
      "content-disposition": `attachment; filename*=UTF-8''${name}`,
      "content-security-policy": "sandbox; default-src 'none'",
    });
    return bytes;
  },
});

export const mediaRoutes = [upload, download];
