// What a message costs ingress while clients follow other chats over HTTP.
import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { until } from "../support/wait.ts";
import { alternate, type Model, type Options, type Round, takeTurns } from "./harness.ts";
import { type Krill, sessionKeyOf, startKrill } from "./systems.ts";
import { printCpuByProcess, printTable, ratios, spread } from "./tables.ts";

const OPENED_AT_ONCE = 50;

async function follow({ stack }: Krill, chat: string) {
  const request = get(`${stack.running("ingress")[0].url}/api/sessions/${sessionKeyOf(chat)}/events`, { agent: false });
  const response: IncomingMessage = (await once(request, "response"))[0];
  if (response.statusCode !== 200) throw new Error(`A follower was answered with ${response.statusCode}.`);
  const follower = { response, text: "" };
  response.on("data", (chunk) => {
    follower.text += chunk;
  });
  await until("a follower to be ready", () => follower.text.includes("event: ready"));
  return follower;
}

export async function followers(model: Model, options: Options & { followers: number }) {
  const krill = await startKrill(model.url());
  let rounds = 0;

  async function whileFollowed(round: () => Promise<Round>) {
    const chats = `followed${rounds++}`;
    const all: Awaited<ReturnType<typeof follow>>[] = [];
    while (all.length < options.followers) {
      const length = Math.min(OPENED_AT_ONCE, options.followers - all.length);
      all.push(...(await Promise.all(Array.from({ length }, (_, n) => follow(krill, `${chats}-${all.length + n}`)))));
    }
    const result = await round();
    if (all.some(({ response, text }) => response.closed || /^event: (?!ready)/m.test(text)))
      throw new Error("A follower was cut off, or was sent what belongs to another chat.");
    await takeTurns(krill, { sessions: 1, chats });
    await until("a follower to get its own chat's answer", () => /event: outbound/.test(all[0].text));
    for (const { response } of all) response.destroy();
    return result;
  }

  const results = await alternate(
    [
      { name: "None", system: krill },
      { name: options.followers.toLocaleString("en"), system: krill, around: whileFollowed },
    ],
    options,
  );
  const ingress = ({ cpuByRole }: Round) => cpuByRole.ingress;
  printTable("Followers of other chats", [
    ["Followers", "Ingress CPU per message, ms", "× none"],
    ...results.map((result) => [
      result.name,
      spread(result.rounds.map(ingress)),
      spread(ratios(result, results[0], ingress)),
    ]),
  ]);
  printCpuByProcess("The same rounds, in all processes", results);
}
