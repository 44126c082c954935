// Blocks an identity under every rule that counts by it, as `weir admin override set --amount 0` does.

import { propose } from "./change.js";
import { lifetime, putOverride } from "./overrides.js";

/** @typedef {import("./overrides.js").Override} Override */
/** @typedef {{entries: Record<string, string>, shown: string}} Identity */

/**
 * Only a person can tell which entry of a counter names the caller, so the dialog asks when there are several.
 * @param {Identity[]} identities
 * @param {(identity: Identity) => unknown} [onBlocked]
 */
export function proposeBlock(identities, onBlocked) {
  const make = async (/** @type {(name: string) => string} */ field) => {
    const identity = identities[Number(field("choice"))];
    const { set, others } = await putOverride({ entries: identity.entries }, 0, field);
    const warnings = others.filter((other) => outranks(other, identity)).map(({ id }) => `The override ${id} is more specific, so it wins over this block until you end it.`);
    onBlocked?.(identity);
    return {
      done: `${identity.shown} is blocked for ${lifetime(set)}, under every rule that counts by it.`,
      warning: [...warnings, set.warning ?? ""].join(" ").trim(),
    };
  };
  propose({ verb: "Block", subject: "", choices: identities.map(({ shown }) => shown), make });
}

/** Whether an override lets some of a blocked identity's requests through. @param {Override} other @param {Identity} identity */
function outranks({ entries, domain, rule, amount, factor }, identity) {
  const blocked = Object.entries(identity.entries);
  const isMoreSpecific = Boolean(domain || rule) || Object.keys(entries).length > blocked.length;
  return (amount ?? factor) !== 0 && isMoreSpecific && blocked.every(([key, value]) => entries[key] === value);
}
