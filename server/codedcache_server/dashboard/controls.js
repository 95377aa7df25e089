// The form that chooses a scheme and demands, and runs a round.

import { Refusal, call, get } from "./api.js";
import { byId, draw, html, say } from "./dom.js";
import { hasEnded, upTo } from "./format.js";

// Past this many options in all, a user's file is typed as a number.
const MOST_OPTIONS = 20000;

const explain = (error) => say("run-status", `✕ ${error instanceof Refusal ? error.message : "The server did not answer."}`);

export class Controls {
  #placement;
  #files = [];
  #placementShown = null;
  #running = false;
  #open = [];

  constructor(onRound) {
    for (const button of document.querySelectorAll("[data-demands]")) {
      button.onclick = () => this.#preset(button.dataset.demands);
    }
    byId("scheme").onchange = () => this.#lockMemory();
    byId("stop").onclick = async () => {
      byId("go").focus();
      // Newest first, so that no waiting round gets its turn meanwhile.
      for (const { round } of this.#open) await call("POST", `rounds/${round}/cancel`).catch(explain);
    };
    byId("run").onsubmit = async (event) => {
      event.preventDefault();
      if (this.#running) return;
      this.#setRunning(true);
      try {
        await this.#run(onRound);
      } catch (error) {
        explain(error);
      } finally {
        this.#setRunning(false);
      }
    };
  }

  // The button is not `disabled`, which would drop the keyboard's focus.
  #setRunning(running) {
    this.#running = running;
    byId("go").setAttribute("aria-disabled", running);
  }

  #lockMemory() {
    byId("memory").disabled = byId("scheme").value === "pda";
  }

  #preset(kind) {
    const count = this.#files.length;
    const pick = { different: (at) => at % count, same: () => 0, random: () => Math.floor(Math.random() * count) }[kind];
    byId("demands").querySelectorAll("select, input").forEach((field, at) => {
      field.value = this.#files[pick(at)]?.number ?? "";
    });
  }

  draw(placement, files, rounds) {
    this.#open = rounds.filter((round) => !hasEnded(round));
    byId("stop").hidden = !this.#open.length;
    this.#placement = placement;
    this.#files = files.filter((file) => file.available);
    const shown = `${placement.number} ${placement.scheme} ${placement.memory}`;
    if (shown !== this.#placementShown) {
      this.#placementShown = shown;
      const names = new Set([...placement.schemes, placement.scheme]);
      byId("scheme").replaceChildren(...[...names].map((name) => html("option", {}, name)));
      byId("scheme").value = placement.scheme;
      byId("memory").value = placement.memory;
      this.#lockMemory();
    }
    draw("demands", [placement.users, this.#files], () =>
      upTo(placement.users).map((user) => html("label", {}, `User ${user}`, this.#field(user))));
  }

  #field(user) {
    const field = this.#placement.users * this.#files.length > MOST_OPTIONS
      ? html("input", { type: "number", min: 1 })
      : html("select", {}, html("option", { value: "" }, "nothing"),
        this.#files.map((file) => html("option", { value: file.number }, `${file.number}. ${file.name}`)));
    field.value = this.#files[(user - 1) % this.#files.length]?.number ?? "";
    return field;
  }

  async #run(onRound) {
    const [scheme, memory] = [byId("scheme").value, byId("memory").value.trim()];
    const request = {
      demands: [...byId("demands").querySelectorAll("select, input")].map((field) => Number(field.value) || null),
      link_rate: byId("link-rate").value.trim() || null,
      loss: byId("loss").value / 100,
    };
    if (scheme !== this.#placement.scheme || (scheme !== "pda" && memory !== this.#placement.memory)) {
      say("run-status", "Filling the caches…");
      await call("PUT", "placement?spans=0", { scheme, memory, access: this.#placement.access });
      const filling = ({ members }) => members.some((one) => one.online && !one.ready);
      while (filling(await get("placement?wait=1&spans=0")));
    }
    say("run-status", this.#open.length ? "Delivering, once the open round has left the link…" : "Delivering…");
    const round = await this.#deliver(request, onRound);
    if (round.ok && byId("compare").checked && scheme !== "uncoded") {
      say("run-status", "Delivering the same files uncoded…");
      await this.#deliver({ ...request, uncoded: true }, () => {});
    }
    const cause = round.error ?? round.users.find((one) => one.detail)?.detail;
    say("run-status", round.ok ? `✓ Round ${round.round}: every user has its file.` : `✕ Round ${round.round}: ${cause}`);
  }

  async #deliver(request, onStart) {
    let round = await call("POST", "rounds", request);
    onStart(round.round);
    while (!hasEnded(round)) round = await get(`rounds/${round.round}?wait=5&page=0`);
    return round;
  }
}
