/** Runs in the page: holds one kind of server-sent event back until `release()`, as a slow stream would. */
export function holdBack(kind: string) {
  const realFetch = fetch;
  globalThis.fetch = async (url, init) => {
    const response = await realFetch(url, init);
    if (!String(url).includes("/events")) return response;
    let held: string[] | undefined = [];
    let rest = "";
    const reorder = new TransformStream({
      start(out) {
        const release = () => {
          out.enqueue(held?.join(""));
          held = undefined;
        };
        Object.assign(globalThis, { release });
      },
      transform(text, out) {
        const blocks = `${rest}${text}`.split("\n\n");
        rest = blocks.pop() ?? "";
        for (const block of blocks.map((lines) => `${lines}\n\n`)) {
          if (held && block.startsWith(`event: ${kind}\n`)) held.push(block);
          else out.enqueue(block);
        }
      },
    });
    const text = response.body?.pipeThrough(new TextDecoderStream()).pipeThrough(reorder);
    return new Response(text?.pipeThrough(new TextEncoderStream()));
  };
}
