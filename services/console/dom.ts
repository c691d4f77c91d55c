export type Child = Node | string | false | undefined | Child[];

type Tags = HTMLElementTagNameMap;

/** A screen. It stops its work when `signal` fires. */
export type View = (signal: AbortSignal, ...path: string[]) => HTMLElement;

function nodes(children: Child[]): (Node | string)[] {
  return children.flatMap((child) => (Array.isArray(child) ? nodes(child) : child || []));
}

/** Makes `tag.class.class`. Strings become text nodes; the console has no way to make markup of one. */
export function h<Tag extends keyof Tags>(
  selector: Tag | `${Tag}.${string}`,
  properties: Partial<Tags[Tag]> = {},
  ...children: Child[]
): Tags[Tag] {
  const [tag, ...classes] = selector.split(".");
  const element = Object.assign(document.createElement(tag as Tag), properties);
  element.classList.add(...classes.filter(Boolean));
  element.append(...nodes(children));
  return element;
}

export function svg(tag: string, attributes: Record<string, string | number>, ...children: Node[]): SVGElement {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

export function fill(parent: Element, ...children: Child[]): void {
  parent.replaceChildren(...nodes(children));
}

/** Keeps the elements whose keys stay, so that an update never takes away focus or what was being typed. */
export function keyedList<Item>(
  parent: HTMLElement,
  keyOf: (item: Item) => string,
  render: (item: Item) => HTMLElement,
): (items: Item[]) => void {
  let shown = new Map<string, HTMLElement>();
  return (items) => {
    const next = new Map(items.map((item) => [keyOf(item), shown.get(keyOf(item)) ?? render(item)]));
    for (const [key, element] of shown) if (!next.has(key)) element.remove();
    for (const [index, element] of [...next.values()].entries()) {
      if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
    }
    shown = next;
  };
}
