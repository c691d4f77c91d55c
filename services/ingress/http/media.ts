import { z } from "zod";
import { Channel, KrillError } from "#core/protocol";
import { MediaStore } from "#infra/storage";
import { headerOf, route } from "./route.ts";

const upload = route({
  id: "uploadMedia",
  method: "POST",
  path: "/api/channels/:channel/media",
  summary: "Store a file for this channel's messages to refer to",
  params: z.object({ channel: Channel }),
  query: z.object({ filename: z.string().max(255).optional() }),
  body: "file",
  replies: { 201: [z.object({ ref: z.string(), filename: z.string(), content_type: z.string(), size: z.int() })] },

  async handle({ runtime }, { params, query, body, request, reply }) {
    const bytes = body as Buffer;
    const type = headerOf(request, "content-type");
    if (bytes.length === 0 || /^multipart\//i.test(type ?? "")) {
      throw new KrillError(
        "invalid_media",
        "The body must be the file itself, as `curl --data-binary @file` sends it.",
      );
    }
    // This is what curl calls a body that it knows nothing about.
    const contentType = type === "application/x-www-form-urlencoded" ? undefined : type;
    const store = new MediaStore(runtime.settings.current);
    const info = await store.put({ bytes, contentType, filename: query.filename, owner: params.channel });
    void reply.code(201);
    return { ref: info.ref, filename: info.filename, content_type: info.contentType, size: info.size };
  },
});

const download = route({
  id: "downloadMedia",
  method: "GET",
  path: "/api/media/:id",
  summary: "Fetch the file behind media://<id>",
  params: z.object({ id: z.string().max(200) }),
  replies: { 200: ["*/*"] },

  async handle({ runtime }, { params, reply }) {
    const store = new MediaStore(runtime.settings.current);
    const ref = `media://${params.id.replace(/^media:\/\//, "")}`;
    const [bytes, info] = await Promise.all([store.read(ref), store.info(ref)]);
    const name = encodeURIComponent(info?.filename.toWellFormed() ?? "").replace(/['()*]/g, "_");
    // A file that a model or a stranger made must never run as a page of this origin.
    void reply.headers({
      "content-type": /^[\w.+-]+\/[\w.+-]+$/.test(info?.contentType ?? "")
        ? info?.contentType
        : "application/octet-stream",
      "content-disposition": `attachment; filename*=UTF-8''${name}`,
      "content-security-policy": "sandbox; default-src 'none'",
    });
    return bytes;
  },
});

export const mediaRoutes = [upload, download];
