// The newest estimates of one estimator, kept whole across reconnections.

import { openStream } from "./api.js";
import { append } from "./points.js";

const NORMAL_CLOSURE = 1000;

export class Feed {
  estimates = [];
  replaced = false; // the id now names another estimator, or none
  gap = "";
  #socket = null;
  #newestText = "";

  constructor(id, capacity, changed) {
    Object.assign(this, { id, capacity, changed });
  }

  get newest() {
    return this.estimates.at(-1);
  }

  get connected() {
    return this.#socket !== null;
  }

  // `sequence` is the newest that the service holds.
  connect(sequence) {
    if (this.connected) return;
    const held = this.newest?.sequence ?? 0;
    this.replaced ||= sequence < held;
    if (this.replaced) return;
    // Asking for the newest estimate again shows whether this is still the same estimator.
    const after = Math.max(0, held - 1, sequence - this.capacity);
    if (after >= held) this.estimates = [];
    this.#socket = openStream(this.id, after);
    this.#socket.onmessage = ({ data }) => this.#receive(data);
    this.#socket.onclose = ({ code }) => {
      this.#socket = null;
      this.replaced ||= code === NORMAL_CLOSURE;
      this.changed();
    };
  }

  close() {
    const socket = this.#socket;
    if (!socket) return;
    socket.onmessage = socket.onclose = null;
    // Browsers report an error for a socket that is closed while it opens.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
    this.#socket = null;
  }

  // A rewind's estimate has the newest one's sequence, and the stream does not bring it.
  missesRewind({ sequence, time }) {
    return sequence === this.newest?.sequence && time !== this.newest.time;
  }

  rewindTo(estimate) {
    if (!this.missesRewind(estimate)) return; // A sample has come meanwhile.
    append(this.estimates, estimate, this.capacity);
    this.changed();
  }

  #receive(text) {
    const message = JSON.parse(text);
    if (message.code) {
      if (this.newest) this.gap = message.detail;
    } else if (message.sequence === this.newest?.sequence) {
      this.replaced ||= text !== this.#newestText;
    } else if (!this.replaced) {
      this.#newestText = text;
      append(this.estimates, message, this.capacity);
    }
    this.changed();
  }
}
