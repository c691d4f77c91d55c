// The guard reads a command's text, so it stops mistakes and not a determined model. The sandbox is the boundary.
import type { Pattern } from "#core/config";

export interface GuardRules {
  /** Undefined: both pattern lists are off. */
  patterns?: { deny: Pattern[]; allow: Pattern[] };
  restricted: boolean;
  /** Whether the command may name this path, which is as it was written. */
  mayName(path: string): boolean;
  platform: NodeJS.Platform;
}

const DANGEROUS = [
  // Deleting
  /\brm\s([^;&|\n]{0,200}\s)?(-[a-z]{0,8}[rf][a-z]{0,8}|--recursive|--force)(\s|$)/,
  /\b(del\s+\/[fqs]|rmdir\s+\/s|rd\s+\/s)\b|\bremove-item\s[^;|\n]{0,200}-(recurse|force)\b/,
  // Disks and the machine
  /(^|[;&|(\n])\s{0,20}format\s|\b(mkfs(\.\w+)?|diskpart)(\s|$)|\bdd\s[^;&|\n]{0,200}\bif=/,
  /(>\s*|\bof=)\/dev\/((sd|hd|vd|xvd)[a-z]|(nvme|mmcblk|loop|md|dm-|disk)\d)/,
  /\b(shutdown|reboot|poweroff)\b/,
  /\(\)\s*\{[^}|]{0,100}\|[^}&]{0,100}&\s*\}/,
  // Text that becomes a command
  /\$\(|\$\{|`|<<-?\s*['"]?eof\b/,
  /\|\s*(\/[\w/]{0,40}\/)?(ba|z|da)?sh\b(?![.-])/,
  /\beval\b|(\bsource|(^|[;&|\n])\s{0,20}\.)\s+\S{1,300}\.sh\b/,
  // Rights and other processes
  /\b(sudo|chown|kill|pkill|killall)\b|\bchmod\s+(-\w+\s+)?[0-7]{3,4}\b/,
  // Installing and publishing
  /\b(apt|apt-get|yum|dnf)\s+(-\S+\s+){0,5}(install|remove|purge|upgrade)\b/,
  /\bnpm\s+((install|i|add)\s([^;&|\n]{0,200}\s)?(-g|--global)\b|(-g|--global)\s+(install|i)\b)/,
  /\bpip3?\s+install\s[^;&|\n]{0,200}(?<=\s)--user\b/,
  /\bdocker\s+(run|exec)\b|\bgit\s+push\b|\bssh\s[^;&|\n]{0,200}@/,
];
const ENCODED_POWERSHELL = /\s-(e|ec|en[a-z]*)\s+['"]?[a-z0-9+/=]{8}|frombase64string|\[(system\.)?text\.encoding\]/;

const HARMLESS_DEVICE = /^\/dev\/(null|zero|u?random|std(in|out|err))$/;
const WEB_URL = /\b(?!file:)[a-z][a-z0-9+]{1,15}:\/\/[^\s'"`;|&<>()]*/gi;
const QUOTED_PATH = /(["'])((?:\/|[a-z]:\\)[^"'\n]{0,4096})\1/gi;
const BARE_PATH =
  /(?<=^|[\s'"=<>|;&(,@]|(?:^|\s)-\w|file:\/\/)(?:\/|~(?=[\s/;&|]|$)|\$HOME\b|\.\.(?=[\s;&|)]|$)|[a-z]:\\)[^\s'"<>|;&()]*/gi;

/** Why a command must not run, if it must not. */
export function refusalOf(
  command: string,
  { patterns, restricted, mayName, platform }: GuardRules,
): string | undefined {
  const lower = command.toLowerCase();
  if (patterns && !patterns.allow.some((pattern) => pattern.test(lower) || pattern.test(command))) {
    const deny = [...DANGEROUS, ...(platform === "win32" ? [ENCODED_POWERSHELL] : []), ...patterns.deny];
    if (deny.some((pattern) => pattern.test(lower))) return "dangerous pattern detected";
  }
  if (restricted && /\.\.[/\\]/.test(command)) return "path traversal detected";
  const allowed = (path: string): boolean => HARMLESS_DEVICE.test(path) || mayName(path);
  return pathsIn(command).every(allowed) ? undefined : "path outside working dir";
}

function pathsIn(command: string): string[] {
  const quoted: string[] = [];
  // A quoted path may hold spaces. What follows a space is still searched, since the quotes may hold a script.
  const rest = command.replace(WEB_URL, " ").replace(QUOTED_PATH, (_match, _quote, path: string) => {
    quoted.push(path);
    return ` ${path.replace(/^\S+/, "")} `;
  });
  return [...quoted, ...(rest.match(BARE_PATH) ?? [])];
}
