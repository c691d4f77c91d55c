import { KrillError } from "#core/protocol";

/** Runs `$1` with both outputs passed through `cat`, and keeps its exit code. */
const THROUGH_PIPES =
  'exec 5>&1 6<&0; exit $({ { { sh -c "$1" <&6 2>&1 >&3 3>&- 4>&- 5>&- 6<&-; echo $? >&4; } | cat >&2; } 3>&1 | cat >&5; } 4>&1)';

export function shellCommand(command: string, { background = false } = {}): string[] {
  if (process.platform === "win32") return ["powershell", "-NoProfile", "-NonInteractive", "-Command", command];
  // Node gives a child sockets for pipes, and Linux cannot open a socket by the name /dev/stderr.
  if (!/\/dev\/std(in|out|err)/.test(command)) return ["sh", "-c", command];
  return ["sh", "-c", background ? THROUGH_PIPES : THROUGH_PIPES.replace("6<&0", "6</dev/null"), "sh", command];
}

/**
 * `script` makes the terminal, so it is made inside the sandbox. One that Krill made would be the sandbox's own
 * terminal too, and Ctrl-C would then end the sandbox and not interrupt the program.
 */
export function terminalCommand(command: string): { argv: string[]; env: Record<string, string> } {
  if (process.platform === "win32")
    throw new KrillError("unsupported", "pty is not supported on Windows. Leave it out");
  const sized = `stty rows 40 cols 120; ${command}`;
  const argv =
    process.platform === "linux"
      ? ["script", "-qfec", sized, "/dev/null"]
      : ["sh", "-c", 'cat | script -q /dev/null sh -c "$1"', "sh", sized];
  return { argv, env: { SHELL: "/bin/sh", TERM: "xterm" } };
}
