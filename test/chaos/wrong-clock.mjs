// Preloaded into a service, this sets its clock wrong by the `minutes` in its own URL.
const offset = Number(new URL(import.meta.url).searchParams.get("minutes")) * 60_000;
const { now } = Date;

Date.now = () => now() + offset;
globalThis.Date = new Proxy(Date, {
  construct: (target, args, newTarget) => Reflect.construct(target, args.length > 0 ? args : [Date.now()], newTarget),
});
