// An answer from the service that is kept up to date, at a pace that leaves the service to its estimators.

const LEAST_REST = 700; // ms
const MOST_REST = 3000; // ms
const REST_PER_WAIT = 3;

export class Query {
  answer = null;
  problem = "";
  #wanted = null;
  #asked = {};
  #answered = null;
  #isBusy = false;
  #restsUntil = 0;

  constructor(changed = () => {}) {
    this.changed = changed;
  }

  // Meanwhile, `answer` is that of the subject before.
  get isLoading() {
    return this.#answered !== this.#wanted;
  }

  // A new `subject` is loaded at once, and a new `version` of it after a rest. Call it often.
  async follow(subject, version, load) {
    this.#wanted = subject;
    const isOutdated = version !== this.#asked.version || Boolean(this.problem);
    const isDue = subject !== this.#asked.subject || (isOutdated && performance.now() >= this.#restsUntil);
    if (this.#isBusy || !isDue) return;
    this.#asked = { subject, version };
    this.#isBusy = true;
    const before = JSON.stringify(this.answer);
    const started = performance.now();
    try {
      this.answer = await load();
      this.problem = "";
    } catch (error) {
      this.answer = null;
      this.problem = error.message;
    }
    const ended = performance.now();
    this.#restsUntil = ended + Math.min(MOST_REST, Math.max(LEAST_REST, REST_PER_WAIT * (ended - started)));
    this.#answered = subject;
    this.#isBusy = false;
    if (JSON.stringify(this.answer) !== before) this.changed();
  }
}
