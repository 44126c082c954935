// Blocks an identity under every rule that counts by it, as `weir admin override set --amount 0` does.

import { propose } from "./change.js";
import { lifetime, putOverride } from "./overrides.js";

/** @typedef {{entries: Record<string, string>, shown: string}} Identity */

/**
 * Only a person can tell which entry of a counter names the caller, so the dialog asks when there are several.
 * @param {Identity[]} identities
 * @param {(identity: Identity) => unknown} [onBlocked]
 */
export function proposeBlock(identities, onBlocked) {
  const make = async (/** @type {(name: string) => string} */ field) => {
    const identity = identities[Number(field("choice"))];
    const set = await putOverride({ entries: identity.entries }, 0, field);
    onBlocked?.(identity);
    return {
      done: `${identity.shown} is blocked for ${lifetime(set)}, under every rule that counts by it.`,
      warning: set.warning,
    };
  };
  propose({ verb: "Block", subject: "", choices: identities.map(({ shown }) => shown), make });
}
