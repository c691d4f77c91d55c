const PANELS = [
  { key: "cpu", title: "CPU per turn, ms", x: 160 },
  { key: "firstWord", title: "Median wait for the first word, ms", x: 470 },
];

/** Two bar charts side by side, as SVG that reads on light and dark pages. */
export function chart(results: { name: string; cpu: number; firstWord: number }[]) {
  const top = (row: number) => 36 + row * 28;
  const names = results.map(({ name }, row) => `<text x="150" y="${top(row) + 14}" text-anchor="end">${name}</text>`);
  const panels = PANELS.flatMap(({ key, title, x }) => {
    const scale = 240 / Math.max(...results.map((result) => result[key]));
    const bars = results.map((result, row) => {
      const width = Math.round(result[key] * scale);
      const fill = result.name.startsWith("Krill") ? "#e8613c" : "#8c959f";
      return `<rect x="${x}" y="${top(row)}" width="${width}" height="19" rx="2" fill="${fill}"/><text x="${x + width + 6}" y="${top(row) + 14}">${result[key].toFixed(1)}</text>`;
    });
    return [`<text x="${x}" y="20" font-weight="600">${title}</text>`, ...bars];
  });
  const size = `viewBox="0 0 760 ${top(results.length)}" width="760"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="system-ui, sans-serif" font-size="13" fill="#768390">\n${[...names, ...panels].join("\n")}\n</svg>\n`;
}
