import { expect, it } from "vitest";
import { Bill } from "./bill.ts";

it("finds a record that is missing, doubled or wrong, and excuses a call that a kill cut off", () => {
  const bill = new Bill();
  const { total_tokens } = bill.charge(100);
  const record = { id: "a", total_tokens, reasoning_tokens: 1 };
  const wrongs = [[], [record, { ...record, id: "b" }], [{ ...record, total_tokens: 1 }]];
  expect([[record, record], ...wrongs].map((records) => bill.compare(records).faults.length)).toEqual([0, 1, 1, 1]);
  bill.kills.push({ from: 0, to: Date.now() });
  expect(bill.compare([]).faults).toEqual([]);
});
