// The service's public HTTP and websocket API, with this tab's token.

const PATIENCE = 30_000; // ms

export const token = {
  get: () => sessionStorage.getItem("asmhe.token"),
  set: (value) => sessionStorage.setItem("asmhe.token", value),
  forget: () => sessionStorage.removeItem("asmhe.token"),
};

export class Refusal extends Error {
  constructor(problem) {
    super(problem.detail);
    this.code = problem.code;
  }
}

export async function request(path, { method = "GET", content, bearer = token.get(), patience = PATIENCE } = {}) {
  const response = await fetch(path, {
    method,
    headers: bearer ? { Authorization: `Bearer ${bearer}` } : {},
    body: JSON.stringify(content),
    signal: AbortSignal.timeout(patience),
  });
  if (!response.ok) throw new Refusal(await response.json());
  return response;
}

export async function read(path, options) {
  return (await request(path, options)).json();
}

export function openStream(id, after) {
  const url = new URL(`v1/estimators/${id}/stream?after=${after}`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const encoded = btoa(token.get() ?? "").replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(url, encoded ? ["asmhe", `bearer.${encoded}`] : []);
}
