// Numbers and times as a person says them.

const UNITS = Object.entries({ day: 86400, hour: 3600, minute: 60, second: 1 });

/** @param {number} value */
export const number = (value) => Math.round(value).toLocaleString();
/** A slow rate keeps its decimals, so that a few calls do not read as none. @param {number} value */
export const rate = (value) => value.toLocaleString([], { maximumFractionDigits: value < 10 ? 2 : 0 });
/** @param {number} count @param {string} noun */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
/** @param {number} listed @param {number} total */
export const partOf = (listed, total) => (listed < total ? `${listed} of ${number(total)}` : number(total));
/** @param {number} amount @param {{period: string, in_flight?: boolean}} limit */
export const allowance = (amount, { period, in_flight: isInFlight }) => (isInFlight ? `${amount} in flight` : `${amount} per ${period}`);
/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {number} seconds */
function exactly(seconds) {
  const parts = UNITS.flatMap(([unit, length]) => {
    const count = Math.floor(seconds / length);
    seconds %= length;
    return count > 0 ? [plural(count, unit)] : [];
  });
  return parts.join(" ") || "0 seconds";
}

/** Rounds a long time to minutes or hours. @param {number} seconds */
export function roughly(seconds) {
  const step = seconds < 60 ? 1 : seconds < 86400 ? 60 : 3600;
  return exactly(Math.round(seconds / step) * step);
}
