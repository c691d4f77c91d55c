import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { compilePattern } from "#core/config";
import { type GuardRules, refusalOf as judge } from "./guard.ts";

const rules: GuardRules = {
  patterns: { deny: [], allow: [] },
  cwd: "/ws",
  mayName: (path) => /^\/(my work|ws)(\/|$)/.test(path),
  platform: "linux",
};

const refusalOf = (command: string, given = rules) => judge(command, given)?.why;

function commandsIn(name: string): string[] {
  const lines = readFileSync(new URL(`../../../../../test/data/${name}-commands.txt`, import.meta.url), "utf8").split(
    "\n",
  );
  return lines.filter((line) => line && !line.startsWith("#")).map((line) => line.replaceAll("⏎", "\n"));
}

it("lets ordinary commands through", () => {
  const commands = commandsIn("ordinary");
  expect(commands.length).toBeGreaterThan(200);
  expect(commands.filter((command) => refusalOf(command))).toEqual([]);
});

it("refuses harmful commands", () => {
  const commands = commandsIn("harmful");
  expect(commands.length).toBeGreaterThan(100);
  expect(commands.filter((command) => !refusalOf(command))).toEqual([]);
});

it.each([
  ["steps up", `ls ${"a/../".repeat(20_000)}`, undefined],
  ["wrappers", `${"env ".repeat(20_000)}ls`, "dangerous pattern detected"],
  ["doubled values", `a0=x;${Array.from({ length: 60 }, (_, n) => `a${n + 1}=$a${n}$a${n};`).join("")}ls`, undefined],
])("comes to an end on a great many %s", (_, command, why) => {
  expect(refusalOf(command)).toBe(why);
});

it("refuses what it cannot parse, and says what is wrong", () => {
  expect(judge("echo 'open", rules)).toEqual({
    why: "not valid shell syntax",
    detail: expect.stringContaining("quote"),
  });
});

it.each([
  ...["rm -rf build", "RM -f a", "rm a --recursive", "rm -v -r a", "mkfs.ext4 disk", "dd if=a of=b", "echo > /dev/sda"],
  ...["format c:", "shutdown now", ":(){ :|:& };:"],
  ...["cat a | sh", "cat a | /bin/bash", "eval x", "source a.sh", ". ./a.sh", "sudo ls", "chmod 777 a", "chown a b"],
  ...["kill 1", "pkill a", "apt-get -y install a", "npm i -g a", "pip install --user a", "docker run a", "git push"],
  "ssh me@host",
])("finds %s dangerous", (command) => {
  expect(refusalOf(command, rules)).toBe("dangerous pattern detected");
});

it.each([
  ...["rm a-file", "ls -rf", "git log --format oneline", "npm run format src", "cat a | sha256sum", "chmod +x a"],
  ...["npm install a", "echo skill", "cat a/b/c 2>/dev/null", "curl https://example.com/a/b?c=/d", "git diff a..b"],
  ...["cat /ws/a", 'cat "/my work/a"', "sed s/a/b/ c", "echo 1/2"],
])("lets %s through", (command) => {
  expect(refusalOf(command, rules)).toBeUndefined();
});

it.each([
  ...["cat /etc/a", "ls /", "cat</etc/a", "x --file=/etc/a", "cc -I/etc", "curl file:///etc/a", "cat ~/a", "ls $HOME"],
  ...["cd ..; ls", "sh -c '/ws/a /etc/a'", "cat '/etc/a'"],
])("sees a path outside in %s", (command) => {
  expect(refusalOf(command, rules)).toBe("path outside working dir");
});

it("refuses traversal only when restricted", () => {
  expect(refusalOf("cat ../a", rules)).toBe("path traversal detected");
  expect(refusalOf("cat ../a", { ...rules, mayName: () => true })).toBeUndefined();
});

it("lets an allow pattern lift the deny patterns and nothing else", () => {
  const custom = { ...rules, patterns: { deny: [compilePattern("^make")], allow: [compilePattern("^git push")] } };
  expect(refusalOf("make all", custom)).toBe("dangerous pattern detected");
  expect(refusalOf("git push", custom)).toBeUndefined();
  expect(refusalOf("git push /etc/a", custom)).toBe("path outside working dir");
  expect(refusalOf("git push", { ...rules, patterns: undefined })).toBeUndefined();
});

it("knows encoded PowerShell on Windows only", () => {
  expect(refusalOf("powershell -enc ZQBjAGgAbwA=", { ...rules, platform: "win32" })).toBeDefined();
  expect(refusalOf("grep -e something file", rules)).toBeUndefined();
});
