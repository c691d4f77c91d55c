// What workers with no shared disk ask of the executors, which hold the workspace.
import { z } from "zod";
import type { AgentProfile, Excerpt, WorkspaceContent } from "#core/context";

export const WORKSPACE_SUBJECT = "krill.internal.workspace";

/** `root` is the folder that the session's tools work in, relative to the agent's workspace. */
const Place = z.object({ agentId: z.string(), root: z.string() });

export const WorkspaceRequest = z.discriminatedUnion("kind", [
  /** `known` lists the versions that the worker holds. */
  Place.extend({ kind: z.literal("prompt_files"), now: z.number(), known: z.array(z.string()) }),
  Place.extend({
    kind: z.literal("attach"),
    path: z.string(),
    filename: z.string().optional(),
    owner: z.string(),
    holder: z.string().optional(),
  }),
]);
export type WorkspaceRequest = z.infer<typeof WorkspaceRequest>;

/** Each is a hash. The content of one that the worker lacks waits in Redis, since it may be too large for NATS. */
export const PromptVersions = z.object({ shared: z.string(), own: z.string() });
export type PromptVersions = z.infer<typeof PromptVersions>;

export const Attached = z.object({ ref: z.string() });
export const RequestFailure = z.object({ error: z.object({ code: z.string(), message: z.string() }) });

export const promptFilesKey = (version: string): string => `krill:prompt-files:${version}`;

const Texts: z.ZodType<Excerpt[]> = z.array(z.object({ title: z.string(), body: z.string() }));
const names = z.array(z.string()).optional();
const text = z.string().optional();

const Profile: z.ZodType<AgentProfile> = z.object({
  name: text,
  description: text,
  model: text,
  skills: names,
  tools: names,
  mcpServers: names,
});

const Content: z.ZodType<WorkspaceContent> = z.object({
  workspace: z.string(),
  profile: Profile,
  instructions: Texts,
  memory: Texts,
  skills: z.array(
    z.object({
      name: z.string(),
      description: z.string(),
      location: z.string(),
      source: z.enum(["workspace", "global", "builtin"]),
      body: z.string(),
    }),
  ),
});

/** What all of an agent's sessions are shown. `profiles` has every agent's, by id. */
export const SharedFiles = z.object({
  content: Content,
  profiles: z.array(z.tuple([z.string(), Profile])),
  mediaDir: z.string(),
});
export type SharedFiles = z.infer<typeof SharedFiles>;

/** One session's own memory. */
export const OwnFiles = Texts;
