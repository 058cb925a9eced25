/** The sign-in page. A link signs in with `#token=...`, which the browser sends to no server. */

import { request } from "./http.js";

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/**
 * @param {"password" | "token"} method
 * @param {object} credentials
 */
async function signIn(method, credentials) {
  find("#problem").hidden = true;
  try {
    await request("POST", `auth/${method}`, { body: JSON.stringify(credentials) });
    location.replace(`./${location.hash}`);
  } catch (error) {
    find("#problem").textContent = /** @type {Error} */ (error).message;
    find("#problem").hidden = false;
  }
}

function followLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  signIn("token", { token });
}

for (const method of /** @type {const} */ (["password", "token"])) {
  find(`#${method}`).addEventListener("submit", (event) => {
    event.preventDefault();
    const form = new FormData(/** @type {HTMLFormElement} */ (event.target));
    signIn(method, Object.fromEntries(form));
  });
}
addEventListener("hashchange", followLink);
followLink();

/** @type {{password: boolean, ldap: boolean, smartcard: boolean}} */
const methods = await request("GET", "auth/methods");
find("#card").hidden = !methods.smartcard;
find("#password").hidden = !methods.password && !methods.ldap;
find("#token").toggleAttribute("open", !Object.values(methods).includes(true));
if (methods.ldap) find("#login").textContent = "Email or user name";
