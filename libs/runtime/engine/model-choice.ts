import { listModelNames, type ModelChoice, resolveAgent } from "#core/config";
import type { Session } from "#core/turn";
import type { Services } from "./turn-services.ts";

/** The model that answers this session unless a turn has a reason for another. */
export function sessionModel(services: Services<"workspaces">, session: Session, agentId: string): ModelChoice {
  const { config, state } = session;
  const agent = resolveAgent(config, agentId);
  const { subagentModel } = resolveAgent(config, state.task?.origin.route.scope.agent_id ?? agentId);
  const asked = state.task?.config.model;
  if (asked)
    return asked === subagentModel?.primary ? subagentModel : { primary: asked, fallbacks: agent.model.fallbacks };

  // A reload may have removed the model that the session switched to.
  const { model } = state.preferences;
  const switched = model && listModelNames(config).includes(model) ? model : undefined;
  return {
    primary: switched ?? services.workspaces.profile(agent).model ?? agent.model.primary,
    fallbacks: agent.model.fallbacks,
  };
}

export function turnModel(
  services: Services<"workspaces">,
  session: Session,
  { hasImages }: { hasImages: boolean },
): ModelChoice {
  const { image_model, image_model_fallbacks } = session.config.agents.defaults;
  if (hasImages && image_model) return { primary: image_model, fallbacks: image_model_fallbacks };

  const usual = sessionModel(services, session, session.origin.route.agentId);
  const light = session.state.preferences.model ? undefined : session.state.turn?.lightModel;
  return light ? { primary: light, fallbacks: [usual.primary, ...usual.fallbacks] } : usual;
}
