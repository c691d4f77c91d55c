import { afterAll, beforeAll, beforeEach, vi } from "vitest";
import { type Seaweed, seaweedProblem, startSeaweed } from "./seaweed.ts";

/** Gives the tests of a file or a `describe` one SeaweedFS. Without the program they skip with the reason. */
export function useSeaweed() {
  let seaweed: Seaweed;
  beforeAll(async () => {
    if (!seaweedProblem) seaweed = await startSeaweed();
  }, 120_000);
  beforeEach(({ skip }) => skip(seaweedProblem !== undefined, seaweedProblem));
  afterAll(async () => {
    vi.unstubAllEnvs();
    await seaweed?.stop();
  });

  return {
    server: () => seaweed,
    /** Points this process at an empty prefix, and returns its URL. */
    newUrl(through?: number) {
      const { KRILL_STORAGE_URL, ...aws } = seaweed.env(through);
      for (const [name, value] of Object.entries(aws)) vi.stubEnv(name, value);
      return KRILL_STORAGE_URL;
    },
  };
}
