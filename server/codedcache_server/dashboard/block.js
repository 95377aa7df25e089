// How a user solves a block: the XORs that it combines, and what is left after each.

import { Refusal, get } from "./api.js";
import { byId, draw, html } from "./dom.js";
import { count, termName, xorName } from "./format.js";

export class Block {
  #users = [];
  #chosen = null;
  #shown = { key: null };
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  async follow(round, codeword, users) {
    this.#users = users;
    if (!users.length) return;
    const user = users.includes(this.#chosen) ? this.#chosen : users[0];
    const key = `${round.started} ${codeword} ${user}`;
    if (key === this.#shown.key) return;
    const shown = { key, user, codeword, file: round.demands[user - 1] };
    try {
      shown.recipes = await get(`rounds/${round.round}/recipes?user=${user}&codeword=${codeword}`);
    } catch (error) {
      if (!(error instanceof Refusal && error.status === 409)) throw error;
      shown.refusal = error.message;
    }
    this.#shown = shown;
  }

  draw() {
    byId("block").hidden = !this.#users.length;
    if (!this.#users.length) return;
    const { key, user, recipes, refusal } = this.#shown;
    draw("combiners", [this.#users, user], () => [
      html("span", {}, "It is in a block for"),
      ...this.#users.map((one) => html("button", {
        id: `combiner-${one}`,
        type: "button",
        "aria-pressed": one === user,
        onclick: () => {
          this.#chosen = one;
          this.#onChange();
        },
      }, `user ${one}`)),
    ]);
    draw("recipes", key, () => (refusal ? html("p", {}, refusal) : recipes.map((recipe) => this.#table(recipe))));
  }

  #table({ packet, steps }) {
    const { user, codeword, file } = this.#shown;
    const source = (step, at) => {
      const name = `${at ? "⊕ " : ""}${step.codeword ? `codeword ${count(step.codeword)}` : "its cached XOR"}`;
      return step.codeword === codeword ? html("b", {}, name) : name;
    };
    return html("table", {},
      html("caption", {}, `User ${user} gains ${termName({ file, packet })}`),
      html("thead", {}, html("tr", {}, html("th", {}, "It takes"), html("th", {}, "Left, after cancelling all that it knows"))),
      html("tbody", {}, steps.map((step, at) =>
        html("tr", {}, html("td", { title: xorName(step.terms) }, source(step, at)), html("td", {}, xorName(step.left) || "nothing")))));
  }
}
