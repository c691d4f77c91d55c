import { expect, it } from "vitest";
import type { ChatMessage } from "#core/protocol";
import { HANDLED_NOTE } from "#core/turn";
import { spoken } from "./spoken.ts";

it("leaves out Krill's notes, and keeps the files that a tool sent", () => {
  const attachments = [{ ref: "media://1", filename: "r.txt" }];
  const history: ChatMessage[] = [
    { role: "user", content: "[SubTurn Result] 4 rows in the staff table" },
    { role: "user", content: "[System: cron] Remind them.", krill_stamp: "[Thu 2026-12-24 16:38 UTC+00:00]" },
    { role: "user", content: "[System: a turn was removed here, because the provider refused it.]" },
    { role: "tool", content: "File sent" },
    { role: "assistant", content: HANDLED_NOTE, attachments },
  ];
  expect(history.flatMap(spoken)).toEqual([{ role: "assistant", content: "", attachments }]);
});
