import { gzipSync } from "node:zlib";
import { describe, expect, it, vi } from "vitest";
import { scriptedProvider as setUp } from "../../../test/support/provider.ts";
import { SECRET } from "../../../test/support/scratch-home.ts";
import { callsTool, fails, raw, says } from "../../../test/support/scripted-model.ts";

const partial = 'data: {"choices":[{"delta":{"content":"Hal"}}]}\n\n';

describe("a call", () => {
  it("gives the same reply whether or not anybody listens to its deltas", async () => {
    const { ask } = await setUp(() => says("Two 😀 words", { reasoning_content: "Hm." }));
    const deltas = [];
    expect(await ask({ onDelta: (delta) => deltas.push(delta) })).toEqual(await ask());
    expect(deltas.map(({ text }) => text).join("")).toBe("Two 😀 words");
    expect(deltas[0]).toEqual({ attempt: 1, text: "", reasoning: "Hm." });
  });

  it("returns tool calls with their raw arguments, and usage", async () => {
    const { ask } = await setUp([callsTool("read_file", '{"path": a}')]);
    const reply = await ask({ onDelta: () => {} });
    expect(reply.tool_calls).toMatchObject([{ function: { name: "read_file", arguments: '{"path": a}' } }]);
    expect(reply.usage?.total_tokens).toBeGreaterThan(0);
  });

  it("sends the key and custom headers, and no key to a server without one", async () => {
    const { ask, server, models } = await setUp(
      () => says("Hi"),
      { headers: { "X-Team": "a" } },
      { apiKey: undefined },
    );
    for (const model of models) await ask({ models: [model] });
    expect(server.requests[0]?.headers).toMatchObject({ authorization: `Bearer ${SECRET}`, "x-team": "a" });
    expect(server.requests[1]?.headers.authorization).toBeUndefined();
  });

  it("renames or drops a refused parameter and remembers it", async () => {
    const { ask, server, retries } = await setUp([
      fails(
        400,
        "Unsupported parameter: 'max_tokens' is not supported with this model. Use 'max_completion_tokens' instead.",
      ),
      fails(400, "Unsupported value: 'temperature' does not support 0.7 with this model."),
      says("One"),
      says("Two"),
    ]);
    await ask({}, { maxTokens: 100, temperature: 0.7 });
    await ask({}, { maxTokens: 100, temperature: 0.7 });
    const { max_tokens, max_completion_tokens, temperature } = server.requests[3];
    expect([max_tokens, max_completion_tokens, temperature]).toEqual([undefined, 100, undefined]);
    expect(retries).toEqual([]);
  });

  it("reports a refused parameter that the operator put in extra_body", async () => {
    const { ask, server } = await setUp(() => fails(400, "Unknown parameter: 'thinking'"), {
      extraBody: { thinking: 1 },
    });
    await expect(ask()).rejects.toThrow("Unknown parameter");
    expect(server.requests).toHaveLength(1);
  });

  it("transcribes audio", async () => {
    const { provider, models, server } = await setUp([says(" Hello. "), fails(401, `Bad key ${SECRET}`)]);
    const file = { bytes: Buffer.from([0, 255, 1]), filename: "note.ogg", contentType: "audio/ogg" };
    const transcribe = () => provider.transcribe(models[0], file, { signal: new AbortController().signal });
    expect(await transcribe()).toBe("Hello.");
    expect(server.requests[0]?.file).toEqual({ name: "note.ogg", type: "audio/ogg", bytes: file.bytes });
    await expect(transcribe()).rejects.toThrow(/Transcription failed.*\[FILTERED\]/);
  });
});

describe("the connection", () => {
  const completion = JSON.stringify({ choices: [{ message: { content: "Hi" } }] });

  it("is kept between calls, and replaced unnoticed when the server has dropped it", async () => {
    const ports = [];
    const answer = raw((response) => ports.push(response.socket?.remotePort) && response.end(completion));
    const { ask, retries } = await setUp([...Array(6).fill(answer), raw((response) => response.destroy()), answer]);
    for (let call = 0; call < 7; call++) await ask();
    expect(new Set(ports).size).toBeLessThan(5);
    expect(retries).toEqual([]);
  });

  it("reads a compressed reply", async () => {
    const { ask } = await setUp([
      raw((response) => response.setHeader("content-encoding", "gzip").end(gzipSync(completion))),
    ]);
    expect((await ask()).content).toBe("Hi");
  });

  it("follows a redirect, but takes no key to another origin", async () => {
    const elsewhere = await setUp([says("Moved")]);
    const { ask } = await setUp([fails(307, "", { location: `${elsewhere.server.url}/chat/completions` })]);
    expect((await ask()).content).toBe("Moved");
    expect(elsewhere.server.requests[0]?.headers.authorization).toBeUndefined();
  });

  it("stays open for longer than request_timeout while keep-alives arrive", async () => {
    const slow = raw((response) => {
      let comments = 0;
      const timer = setInterval(() => {
        if (++comments < 30) return response.write(": thinking\n\n");
        clearInterval(timer);
        response.end(`${partial}data: [DONE]\n\n`);
      }, 50);
    });
    const { ask } = await setUp([slow], { requestTimeoutSec: 1 });
    expect((await ask()).content).toBe("Hal");
  });

  it("mends half a character, and leaves text that only looks like one", async () => {
    const { ask, server } = await setUp([says("Hi")]);
    await ask({}, { messages: [{ role: "user", content: "😀\ud83d \\ud83d" }] });
    expect(server.requests[0].messages[0].content).toBe("😀\ufffd \\ud83d");
  });

  it.each(["", "\ufeff"])(
    "keeps every piece of a long stream whose server hangs up after its end mark",
    async (mark) => {
      const abrupt = raw(async (response) => {
        for (const piece of [mark + partial, ...Array(29).fill(partial), "data: [DONE]\n\n"]) {
          await new Promise((resolve) => response.write(piece, resolve));
        }
        response.socket.end();
      });
      const { ask, retries } = await setUp([abrupt]);
      expect([(await ask()).content, retries]).toEqual(["Hal".repeat(30), []]);
    },
  );

  it("costs nothing if it is stopped while its cost is being reserved", async () => {
    const { ask, server, newWorker } = await setUp([says("Hi")], { price: { input: 3, output: 3 } });
    const [stop, settle] = [new AbortController(), vi.fn()];
    const open = async () => {
      stop.abort();
      return { settle };
    };

    await expect(ask({ signal: stop.signal, payer: {} as any }, {}, newWorker({ open }))).rejects.toThrow();

    expect([server.requests, settle.mock.calls]).toEqual([[], [[expect.objectContaining({ total_tokens: 0 })]]]);
  });

  it("does not wait for a stream to close after its end mark", async () => {
    const { ask } = await setUp([raw((response) => response.write(`${partial}data: [DONE]\n\n`))]);
    expect((await ask()).content).toBe("Hal");
  });

  it("is closed on abort, which rejects with the signal's reason", async () => {
    const controller = new AbortController();
    const { ask, server } = await setUp([raw((response) => response.write(partial))]);
    await expect(ask({ signal: controller.signal, onDelta: () => controller.abort("stop") })).rejects.toBe("stop");
    await expect.poll(() => server.requests[0]?.aborted).toBe(true);
  });
});

describe("retrying", () => {
  it.each([
    ["a 503", fails(503, "Down"), "server_error"],
    ["a stream that just ends", raw((response) => response.end(partial)), "network"],
    ["a cut connection", raw((response) => response.write(partial, () => response.destroy())), "network"],
    ["a stream that falls silent", raw((response) => response.write(partial)), "timeout"],
    ["a server that never answers", raw(() => {}), "timeout"],
    [
      "an error inside a 200",
      raw((response) => response.end(`${partial}data: {"error":{"code":502}}\n\n`)),
      "server_error",
    ],
  ])("recovers from %s, and keeps nothing of that try", async (_, failure, reason) => {
    const { ask, retries } = await setUp([failure, says("Whole")], {
      requestTimeoutSec: reason === "timeout" ? 0.7 : 30,
    });
    const deltas = [];
    expect((await ask({ onDelta: (delta) => deltas.push(delta) })).content).toBe("Whole");
    expect(retries).toMatchObject([{ attempt: 1, maxRetries: 2, reason }]);
    expect(deltas.at(-1).attempt).toBe(2);
  });

  it("waits longer each time, then gives up", async () => {
    const { ask, retries, server } = await setUp(() => fails(500, "Broken"));
    await expect(ask()).rejects.toThrow(/^LLM call failed after retries: .*500 Broken/);
    expect(retries.map(({ backoffMs }) => backoffMs)).toEqual([1, 2]);
    expect(server.requests).toHaveLength(3);
  });

  it("honours a short Retry-After, in a wait that can be aborted", async () => {
    const controller = new AbortController();
    const { ask } = await setUp([fails(429, "Slow down", { "retry-after": "50" })]);
    const onRetry = ({ backoffMs }) => controller.abort(backoffMs);
    await expect(ask({ signal: controller.signal, onRetry })).rejects.toBe(50_000);
  });

  it.each([
    [fails(429, "Slow down", { "retry-after": "277403" }), "provider_error", /277403 s/],
    [fails(401, `Incorrect API key: ${SECRET}`), "provider_error", /\[FILTERED\].*OPENAI_API_KEY/],
    [fails(404, "No such model"), "provider_error", /KRILL_MODEL/],
    [raw((response) => response.end("<html>Welcome</html>")), "provider_error", /web page.*\/v1/],
    [fails(429, { error: { code: "insufficient_quota", message: "Over quota" } }), "provider_error", /Add credit/],
    [
      fails(400, [{ error: { message: "The input token count (9) exceeds the maximum" } }]),
      "context_overflow",
      /token/,
    ],
    [fails(400, { object: "error", message: "maximum context length is 8 tokens" }), "context_overflow", /8 tokens/],
    [fails(400, "Content Exists Risk"), "content_refused", /Risk/],
  ])("reports at once what waiting cannot cure (%#)", async (failure, code, message) => {
    const { ask, server } = await setUp([failure]);
    await expect(ask()).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
    expect(server.requests).toHaveLength(1);
  });

  it("names the address that it cannot reach", async () => {
    const { ask, server } = await setUp([]);
    await server.close();
    await expect(ask()).rejects.toThrow(new RegExp(`ECONNREFUSED.*api_base \\(${server.url}`));
  });
});

describe("falling back", () => {
  const pair = [{ model: "a" }, { model: "b" }];

  it("moves on to the next model, and passes over the failed one for a while", async () => {
    const { ask, asked } = await setUp([fails(401, "No"), says("One"), says("Two")], ...pair);
    expect((await ask()).model.name).toBe("b");
    await ask();
    expect(asked()).toEqual(["a", "b", "b"]);
  });

  it("tries a cooling model as the last resort, and forgives it on success", async () => {
    const { ask, asked, health } = await setUp([fails(500, ""), says("One"), fails(500, ""), says("Two")], ...pair);
    await ask();
    await ask();
    expect(asked()).toEqual(["a", "b", "b", "a"]);
    expect(await health.cooldowns(["a", "b"])).toMatchObject([undefined, { failures: 1 }]);
  });

  it("retries only the models that may recover, and names every cause", async () => {
    const { ask, asked } = await setUp(
      ({ model }) => (model === "a" ? fails(402, "Pay") : fails(502, "Down")),
      ...pair,
    );
    await expect(ask()).rejects.toThrow(/"a": 402 Pay.*\n.*"b": 502 Down/);
    expect(asked()).toEqual(["a", "b", "b", "b"]);
  });

  it.each([fails(404, "The model has been retired"), fails(400, "This feature is not supported")])(
    "moves on from a model that can never serve the request (%#)",
    async (failure) => {
      const { ask } = await setUp([failure, says("Hi")], ...pair);
      expect((await ask()).model.name).toBe("b");
    },
  );

  it("does not pass a bad request on", async () => {
    const { ask, asked } = await setUp([fails(400, "Bad")], ...pair);
    await expect(ask()).rejects.toThrow("400 Bad");
    expect(asked()).toEqual(["a"]);
  });

  it("skips a model that is over its rpm, but waits for the last", async () => {
    const { ask, asked, health } = await setUp(() => says("Hi"), { model: "a", rpm: 1 }, { model: "b", rpm: 1 });
    await ask();
    await ask();
    vi.spyOn(health, "countRequest").mockResolvedValueOnce(60_000).mockResolvedValueOnce(5).mockResolvedValueOnce(0);
    await ask();
    expect(asked()).toEqual(["a", "b", "b"]);
    expect(health.countRequest).toHaveBeenCalledTimes(3);
  });

  it("asks nothing of the health store for a single model", async () => {
    const { ask, health } = await setUp([fails(500, ""), says("Hi")]);
    const spies = (["cooldowns", "setCooldown", "countRequest"] as const).map((method) => vi.spyOn(health, method));
    await ask();
    expect(spies.flatMap((spy) => spy.mock.calls)).toEqual([]);
  });

  it("answers even when the health store is down", async () => {
    const { ask, health } = await setUp([says("Hi")], ...pair);
    vi.spyOn(health, "cooldowns").mockRejectedValue(new Error("Redis is down"));
    expect((await ask()).content).toBe("Hi");
  });
});
