// Polls the service, and keeps the page that the address asks for on the screen.

import { readAddress, writeAddress } from "./address.js";
import { read, Refusal, token } from "./api.js";
import { setNotice } from "./dom.js";
import { EstimatorPage } from "./estimator.js";
import { Login } from "./login.js";
import { Overview } from "./overview.js";
import { followTheme } from "./theme.js";

const POLL = 1000; // ms
const PATIENCE = 5000; // ms, so that a service that hangs does not look well for long
const outage = document.querySelector("#outage");
let page = null;
let isMoved = false;
let wake = () => {};

function show(next, title) {
  page?.close?.();
  document.querySelector("dialog")?.close();
  page = next;
  document.title = `${title} · asmhe`;
  document.querySelector("main").replaceChildren(page.node);
}

function showLogin() {
  if (!(page instanceof Login)) show(new Login(() => wake()), "Log in");
}

// Each answer says which request may follow, so that none is refused in the ordinary course.
async function refresh() {
  const service = await read("healthz", { patience: PATIENCE });
  if (service.token_required && !token.get()) return showLogin();
  const { estimators } = await read("v1/estimators");
  const demo = service.demo ? await read("v1/demo") : null;
  const isRunning = (wanted) => estimators.some(({ id, status }) => id === wanted && status !== "failed");
  if (!location.hash && isRunning(demo?.estimators.robust)) writeAddress({ id: demo.estimators.robust });
  const isNew = isMoved;
  isMoved = false;
  const view = readAddress();
  if (!isRunning(view.id)) {
    if (!(page instanceof Overview)) show(new Overview(service), "Estimators");
    return page.refresh(estimators, view.id);
  }
  const description = await read(`v1/estimators/${view.id}`);
  if (isNew || page?.view?.id !== view.id || page.feed.replaced) {
    show(new EstimatorPage(view, description, demo?.estimators), view.id);
  }
  page.refresh(description, estimators, demo);
  const { feed } = page;
  if (feed.missesRewind(description)) feed.rewindTo(await read(`v1/estimators/${view.id}/estimate`));
}

function report(error) {
  if (error.code === "unauthorized") {
    token.forget();
    showLogin();
    return page.refuse();
  }
  page?.disconnect?.();
  const cause = error instanceof Refusal ? error.message : `The service does not answer (${error.message}).`;
  setNotice(outage, `${cause} Trying again.`);
}

followTheme(document.querySelector("#theme"));
addEventListener("hashchange", () => {
  isMoved = true;
  wake();
});
for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  await refresh().then(() => setNotice(outage, ""), report);
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, POLL))]);
}
