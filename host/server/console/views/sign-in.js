// Asks for a token.

import { get, token } from "../api.js";
import { h } from "../dom.js";
import { field, form, input } from "../forms.js";

/** @import { Me } from "../shapes.js" */

/** @param {(me: Me) => void} enter @param {string} [reason] Why the last session ended. */
export function signIn(enter, reason) {
  const secret = input({ type: "password", required: true });
  const check = async () => {
    try {
      const typed = secret.value.trim();
      if (/[^ -~]/.test(typed))
        throw new Error("a token has only ASCII characters; paste it again");
      token.set(typed);
      enter(await get("/v1/me"));
    } catch (error) {
      token.forget();
      throw error;
    }
  };
  return h(
    "main",
    { class: "card sign-in" },
    h("h1", { class: "brand" }, h("img", { src: "/console/icon.svg", alt: "" }), "Atoll"),
    h("p", { class: "quiet" }, "Use the admin token or a tenant's. It is kept in this tab alone."),
    reason && h("p", { class: "notice warn" }, `You were signed out: ${reason}`),
    form("Sign in", field("Token", secret), check),
  );
}
