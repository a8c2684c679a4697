// Moves money between two accounts, once, with nothing but fetch: node transfer.mjs alice bob 30 http://localhost:8080 …
const [from = "", to = "", amount = "", ...servers] = process.argv.slice(2);

/**
 * Sends a transaction to one server after another, under one idempotency key, until it has an outcome.
 * @param {object} transaction
 * @returns {Promise<{reads: {value: Integer}[]}>}
 */
async function transact(transaction) {
  const headers = { "Idempotency-Key": crypto.randomUUID() };
  for (let attempt = 0; attempt < 30; attempt++) {
    const url = `${servers[attempt % servers.length]}/v1/transact`;
    const request = { method: "POST", headers, body: JSON.stringify(transaction), signal: AbortSignal.timeout(15_000) };
    const result = await fetch(url, request)
      .then((response) => response.json())
      .catch(() => ({ outcome: "unknown" }));
    if (result.outcome === "committed") return result;
    if (result.outcome === "aborted") throw new Error(result.detail);
    await new Promise((resolve) => setTimeout(resolve, 200));
  }
  throw new Error("the transfer may or may not have happened");
}

/** @typedef {number | {integer: string} | null | undefined} Integer An integer past 2^53 is an object. */
/** @type {(value: Integer) => bigint} */
const integer = (value) => BigInt(typeof value === "number" ? value : (value?.integer ?? 0));
/** @type {(key: string, sum: bigint) => object} */
const add = (key, sum) => ({ key, add: { integer: String(sum) } });

const sum = BigInt(amount);
const { reads } = await transact({ reads: [from, to], writes: [{ ...add(from, -sum), min: 0 }, add(to, sum)] });
console.log(`${from} has ${integer(reads[0]?.value) - sum}, and ${to} has ${integer(reads[1]?.value) + sum}`);
