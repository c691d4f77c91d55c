import type { JobReport } from "#core/protocol";
import { control } from "./api.ts";
import { fill, h, keyedList, type View } from "./dom.ts";
import { action, empty, page, pill, problem, sessionLink, when } from "./parts.ts";
import { pulse } from "./pulse.ts";

function card(job: JobReport, reload: () => Promise<void>): HTMLElement {
  const outcome = h("div");
  const remove = action("Remove", "danger", outcome, async () => {
    if (!confirm(`Remove "${job.name}" for good?`)) return;
    await control("unschedule", { job_id: job.job_id });
    await reload();
  });
  const timing = job.cron ? `${job.cron} (${job.tz})` : job.every_sec ? `every ${job.every_sec} s` : "once";
  return h(
    "article.card.item",
    { ariaLabel: job.name },
    h(
      "div.row",
      {},
      h("strong.grow.clip", {}, job.name),
      job.running && pill("running"),
      !job.enabled && pill("disabled", "idle"),
      h("code", {}, timing),
    ),
    h("pre", { tabIndex: 0 }, job.command ? `$ ${job.command}` : job.content),
    job.last_error && h("p.problem", {}, job.last_error),
    h(
      "div.row",
      {},
      h(
        "span.muted.grow",
        {},
        `${job.channel}:${job.chat_id}`,
        job.next_run_at && [" · next ", when(job.next_run_at)],
        job.last_run_at && [" · last ", h("a", { href: sessionLink(job.session_key) }, when(job.last_run_at))],
      ),
      remove,
    ),
    outcome,
  );
}

function addForm(reload: () => Promise<void>): HTMLElement {
  const input = (label: string, value = ""): HTMLInputElement =>
    h("input", { ariaLabel: label, placeholder: label, value });
  const [content, cron] = [input("Message"), input("Cron expression", "0 9 * * 1-5")];
  const [channel, chat] = [input("Channel"), input("Chat")];
  const tz = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const outcome = h("div");
  const add = action("Add", "primary", outcome, async () => {
    const fields = { content: content.value, cron: cron.value, tz, channel: channel.value, chat_id: chat.value };
    await control("schedule", fields);
    content.value = "";
    await reload();
  });
  return h("div.card.item", {}, h("div.row", {}, content, cron), h("div.row", {}, channel, chat, add), outcome);
}

export const schedulesView: View = (signal) => {
  const [list, state] = [h("div.stack"), h("div")];
  const load = async (): Promise<void> => {
    const { jobs, next } = await control("schedules", {});
    update(jobs);
    fill(
      state,
      jobs.length === 0 && empty("No schedules", "Add one here, or ask the agent to remind you of something."),
      next && h("p.muted", {}, "There are more. `krill cron list` shows them all."),
    );
  };
  const update = keyedList<JobReport>(
    list,
    (job) => JSON.stringify(job),
    (job) => card(job, load),
  );
  pulse.watch(signal, () => void load().catch((error) => fill(state, !pulse.error && problem(error))));
  return page("Schedules", "Messages that the agent gets at set times.", addForm(load), list, state);
};
