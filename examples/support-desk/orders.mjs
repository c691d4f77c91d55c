import { defineTool, z } from "krill/extend";

const ORDERS = new Map([
  ["alice", "Order 1001, a kettle: shipped"],
  ["bob", "Order 1002, a lamp: delayed"],
]);

export default defineTool({
  name: "my_orders",
  description: "List the orders of the customer who is speaking.",
  parameters: z.object({}),
  repeatable: true,
  // The sender comes from the customer's token, so the model cannot ask for anybody else's.
  run: (_args, { context }) => ORDERS.get(context.sender_id) ?? "No orders.",
});
