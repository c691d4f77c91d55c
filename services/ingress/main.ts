import { MediaStore } from "#infra/storage";
import { listFlags, runService } from "#runtime/process";
import { startUsageSweeper } from "#runtime/usage";
import { Admission } from "./admission.ts";
import { serveChannelConsumers } from "./channel-consumers.ts";
import { Control } from "./control.ts";
import { serveControl } from "./control-subjects.ts";
import { mountHttp } from "./http/mount.ts";
import { InboundReader } from "./inbound-reader.ts";
import { SenderLimits } from "./sender-limits.ts";
import { SessionDirectory } from "./session-directory.ts";

await runService({
  name: "ingress",
  defaultPort: 8080,
  async start(runtime) {
    const { channels = [">"] } = listFlags("channels");
    const directory = new SessionDirectory(runtime);
    const limits = new SenderLimits(runtime);
    const admission = new Admission(runtime, directory, limits);
    await admission.earlierRoutings.start();
    const control = new Control(runtime, directory, limits);
    const controlSubjects = await serveControl(runtime, control);
    const consumers = await serveChannelConsumers(runtime);
    const api = mountHttp(runtime, control);
    const readers = channels.map((channel) => new InboundReader(runtime, admission, channel));
    await Promise.all(readers.map((reader) => reader.start()));
    const stopSweeping = new MediaStore(runtime.settings.current).startSweeper(runtime.log);
    const stopPublishing = startUsageSweeper(runtime);
    runtime.fleet.active = () => admission.inHand;

    return {
      faults: () => ({ inbound: readers.find(({ fault }) => fault)?.fault }),
      async close() {
        stopSweeping();
        stopPublishing();
        await Promise.all([
          controlSubjects.close(),
          consumers.close(),
          api.close(),
          ...readers.map((reader) => reader.close()),
        ]);
      },
    };
  },
});
