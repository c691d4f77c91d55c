import { createHash } from "node:crypto";

/** Numbers that follow from a seed and a name alone, so that timing does not change what a seed means. */
export function dice(seed: number, name: string) {
  let rolls = 0;
  const fraction = () => createHash("sha256").update(`${seed}/${name}/${rolls++}`).digest().readUInt32BE() / 2 ** 32;
  const between = (low: number, high: number) => low + Math.floor(fraction() * (high - low + 1));
  return {
    between,
    chance: (share: number) => fraction() < share,
    pick: <T>(items: readonly T[]) => items[between(0, items.length - 1)],
    shuffle: <T>(items: readonly T[]) =>
      items
        .map((item) => ({ item, place: fraction() }))
        .sort((a, b) => a.place - b.place)
        .map(({ item }) => item),
  };
}

export type Dice = ReturnType<typeof dice>;
