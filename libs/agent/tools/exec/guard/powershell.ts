// There is no parser for PowerShell here, so its commands are judged by their text.
import { win32 } from "node:path";
import type { Findings } from "./guard.ts";

const DANGEROUS = [
  /\brm\s([^;&|\n]{0,200}\s)?(-[a-z]{0,8}[rf][a-z]{0,8}|--recursive|--force)(\s|$)/,
  /\b(del\s+\/[fqs]|rmdir\s+\/s|rd\s+\/s)\b|\bremove-item\s[^;|\n]{0,200}-(recurse|force)\b/,
  /(^|[;&|(\n])\s{0,20}format\s|\b(mkfs(\.\w+)?|diskpart)(\s|$)|\bdd\s[^;&|\n]{0,200}\bif=/,
  /\b(shutdown|reboot|poweroff|sudo|chown|kill|pkill|killall|eval|iex|invoke-expression)\b/,
  /\$\(|\$\{|`|\|\s*(ba|z|da)?sh\b(?![.-])/,
  /\bnpm\s+((install|i|add)\s([^;&|\n]{0,200}\s)?(-g|--global)\b|(-g|--global)\s+(install|i)\b)/,
  /\bpip3?\s+install\s[^;&|\n]{0,200}(?<=\s)--user\b/,
  /\bdocker\s+(run|exec)\b|\bgit\s+push\b|\bssh\s[^;&|\n]{0,200}@/,
  /\s-(e|ec|en[a-z]*)\s+['"]?[a-z0-9+/=]{8}|frombase64string|\[(system\.)?text\.encoding\]/,
];

const WEB_URL = /\b(?!file:)[a-z][a-z0-9+]{1,15}:\/\/[^\s'"`;|&<>()]*/gi;
const QUOTED_PATH = /(["'])((?:\/|[a-z]:\\)[^"'\n]{0,4096})\1/gi;
const BARE_PATH =
  /(?<=^|[\s'"=<>|;&(,@]|(?:^|\s)-\w|file:\/\/)(?:\/|~(?=[\s/\\;&|]|$)|\$HOME\b|(?:[\w.-]{1,99}[/\\]){0,20}\.\.(?=[\s;&|)/\\]|$)|[a-z]:\\)[^\s'"<>|;&()]*/gi;

export function dangersInPowerShell(command: string): string[] {
  return DANGEROUS.flatMap((pattern) => pattern.exec(command.toLowerCase())?.[0].trim() ?? []);
}

export function findInPowerShell(command: string, cwd: string): Findings {
  const quoted: string[] = [];
  // A quoted path may hold spaces. What follows a space is still searched, since the quotes may hold a script.
  const rest = command.replace(WEB_URL, " ").replace(QUOTED_PATH, (_match, _quote, path: string) => {
    quoted.push(path);
    return ` ${path.replace(/^\S+/, "")} `;
  });
  const paths = [...quoted, ...(rest.match(BARE_PATH) ?? [])].map((written) => ({
    written,
    absolute: /^(~|\$HOME)/i.test(written) ? written.replace(/^\$HOME/i, "~") : win32.resolve(cwd, written),
  }));
  return { dangers: dangersInPowerShell(command), paths };
}
