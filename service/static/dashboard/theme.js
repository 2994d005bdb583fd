// Light or dark: the system's choice, until the user makes one.

const root = document.documentElement;
const system = matchMedia("(prefers-color-scheme: dark)");
const colours = new Map();

// A canvas cannot use the style sheet's variables by itself.
export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(root).getPropertyValue(`--${name}`));
  return colours.get(name);
}

export function followTheme(toggle) {
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");
  const apply = () => {
    root.dataset.theme = localStorage.getItem("asmhe.theme") ?? (system.matches ? "dark" : "light");
    toggle.textContent = other() === "dark" ? "Dark theme" : "Light theme";
    colours.clear();
    dispatchEvent(new Event("themechange"));
  };
  toggle.addEventListener("click", () => {
    localStorage.setItem("asmhe.theme", other());
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}
