// Stepping through a round's codewords.

import { get } from "./api.js";
import { Block } from "./block.js";
import { byId, draw, html, say } from "./dom.js";
import { count, hasEnded, listed, termName } from "./format.js";

const PER_PAGE = 1000;
const HISTORY_PAGES = 10;
const LISTED = 5;

export class Stepper {
  #round = null;
  #pages = new Map();
  #chosen = null;
  #current = 1;
  #block;

  constructor(onChange) {
    const choose = (number) => {
      this.#current = this.#chosen = Math.min(Math.max(1, Math.round(number) || 1), this.#round.transmissions);
      onChange();
    };
    this.choose = choose;
    this.#block = new Block(onChange);
    byId("previous").onclick = () => choose(this.#current - 1);
    byId("next").onclick = () => choose(this.#current + 1);
    byId("pick").oninput = ({ target }) => target.value && choose(Number(target.value));
  }

  // Until someone picks a codeword, the one shown is the one on the link.
  async follow(round) {
    if (round?.started !== this.#round?.started) {
      [this.#pages, this.#chosen] = [new Map(), null];
    }
    this.#round = round;
    if (!round?.transmissions) return;
    const live = hasEnded(round) ? 1 : Math.min(round.codewords_sent + 1, round.transmissions);
    this.#current = this.#chosen ?? live;
    const last = Math.ceil(Math.min(this.#current + LISTED, round.transmissions) / PER_PAGE);
    for (let page = last <= HISTORY_PAGES ? 1 : last - 1; page <= last; page += 1) {
      if (!this.#pages.has(page)) {
        this.#pages.set(page, await get(`rounds/${round.round}?page=${page}`));
      }
    }
    await this.#block.follow(round, this.#current, this.combiners);
  }

  #word(number) {
    return this.#pages.get(Math.ceil(number / PER_PAGE))?.codewords[(number - 1) % PER_PAGE] ?? [];
  }

  // The users who XOR the present codeword with others.
  get combiners() {
    return this.#pages.get(Math.ceil(this.#current / PER_PAGE))?.combined_by[(this.#current - 1) % PER_PAGE] ?? [];
  }

  get blockGains() {
    return this.#block.gains;
  }

  get hasBlocks() {
    return [...this.#pages.values()].some((page) => page.combined_by.length);
  }

  get codeword() {
    return this.#word(this.#current);
  }

  get earlier() {
    if (!this.#round || this.#current > HISTORY_PAGES * PER_PAGE - LISTED) return [];
    return Array.from({ length: this.#current - 1 }, (_, at) => this.#word(at + 1));
  }

  draw(placement) {
    const [round, current, word] = [this.#round, this.#current, this.codeword];
    byId("stepper").hidden = !round?.transmissions;
    let remark = round ? `Round ${round.round}. ${round.note}` : `${placement.note} Run a round to see its codewords.`;
    if (round?.transmissions === 0) remark += " Nothing is sent: the caches hold everything.";
    if (round && round.placement !== placement.number) remark += " It ran on an earlier placement than the grid's.";
    say("no-codewords", remark);
    if (!round?.transmissions) return;

    byId("pick").max = round.transmissions;
    if (document.activeElement !== byId("pick")) byId("pick").value = current;
    say("of", `of ${count(round.transmissions)}`);
    const first = Math.max(1, Math.min(current - 2, round.transmissions - LISTED + 1));
    draw("codewords", [round.started, current, round.codewords_sent, round.state, word], () =>
      Array.from({ length: Math.min(LISTED, round.transmissions) }, (_, at) => this.#entry(first + at)));

    const served = word.flatMap((term) => term.users.map((user) => [user, term]))
      .filter(([user]) => !this.combiners.includes(user)).sort((a, b) => a[0] - b[0]);
    byId("instant").hidden = !served.length;
    this.#block.draw();
    draw("decoding", [word, this.combiners], () =>
      served.map(([user, own]) =>
        html("tr", {},
          html("th", { scope: "row" }, user),
          html("td", {}, listed(word.filter((term) => term !== own).map(termName), ", ") || "nothing"),
          html("td", {}, termName(own)))));
    const others = round.demands.length - served.length - this.combiners.length;
    say("bystanders", others ? `The other ${others === 1 ? "user ignores" : `${others} users ignore`} it.` : "");
  }

  #entry(number) {
    const { codewords_sent: sent, state } = this.#round;
    const going = number === sent + 1 && state === "broadcasting";
    return html("li", {},
      html("button",
        { id: `codeword-${number}`, type: "button", "aria-pressed": number === this.#current, onclick: () => this.choose(number) },
        html("span", {}, `${number}.`),
        html("span", {}, listed(this.#word(number).map(termName), " ⊕ ")),
        html("span", { class: "quiet" }, number <= sent ? "✓ sent" : going ? "▶ sending" : "not sent")));
  }
}
