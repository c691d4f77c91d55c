import { expect, it } from "vitest";
import { mayConnect } from "./address-guard.ts";

it.each([
  ...["127.0.0.1", "127.9.9.9", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.1.1", "100.64.0.1"],
  ...["198.18.0.1", "198.19.255.255", "224.0.0.1", "255.255.255.255", "::", "::1", "fe80::1", "fd00::1", "ff02::1"],
  ...["::ffff:10.0.0.1", "::ffff:7f00:1", "::a00:1", "64:ff9b::a00:1", "2002:c0a8:101::", "2001:0:1:2::3"],
  ...["2606:4700::5efe:a00:1", "not an address"],
])("refuses %s", (address) => {
  expect(mayConnect("host", address, [])).toBe(false);
});

it.each(["93.184.215.14", "172.32.0.1", "100.128.0.1", "2606:4700::1", "::ffff:93.184.215.14", "64:ff9b::5db8:d70e"])(
  "allows %s",
  (address) => {
    expect(mayConnect("host", address, [])).toBe(true);
  },
);

it("allows what the whitelist names by address, range or host name, and no more", () => {
  const whitelist = ["10.0.0.1", "192.168.0.0/16", "fd00::/8", "Wiki.internal"];
  const allowed = ["10.0.0.1", "::ffff:10.0.0.1", "192.168.3.4", "fd00::5"];
  expect([...allowed, "10.0.0.2"].filter((address) => mayConnect("host", address, whitelist))).toEqual(allowed);
  expect(mayConnect("wiki.internal", "10.0.0.2", whitelist)).toBe(true);
});
