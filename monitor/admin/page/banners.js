// Is the monitor working?
import { element, withCode } from "./dom.js";

const banner = (key, headline, ...more) =>
  element("div", { "data-key": key }, element("b", {}, headline), " ", withCode(more.filter(Boolean).join(" ")));

function ofContract(contract, status) {
  const has = (trouble) => contract.troubles.includes(trouble), { name } = contract;
  const doubt = contract.inconclusive.find(({ reason }) => /^(probe|breaker|credentials|caller)_/.test(reason));
  const isUnreachable = has("upstream_unreachable");
  return [
    isUnreachable && banner(`${name} upstream`, `${name}: the service cannot be reached.`,
      `Requests get a 502 or 504 from the monitor. Look at the service, and at \`--upstream\`, which is ${status.upstream}.`),
    has("probes_failing") && !isUnreachable && banner(`${name} probes`, `${name}: probes are failing, so calls go unchecked.`,
      doubt?.detail && `Last: ${doubt.detail}.`, doubt?.cure),
    has("nothing_matches") && !status.learning && banner(`${name} unmatched`, `${name}: the traffic matches nothing in the contract.`,
      `The commonest unmatched call is \`${contract.unmatched[0]?.call}\`. If it should match, mend the paths or \`base_path\`.`),
  ];
}

export function banners(status, isSilent) {
  return [
    isSilent && banner("silent", "The monitor does not answer.", "What you see is no longer current."),
    status && [
      !status.ready && banner("stopping", "The monitor is shutting down."),
      !status.store_up && banner("store", "The store is down.", "Traffic flows, but failed state checks are inconclusive. The `store_down` log line has the cause."),
      status.reload_errors.length > 0 && banner("reload", "The contract files did not load.", ["The last good ones are in force.", ...status.reload_errors].join("\n")),
      status.contracts.map((contract) => ofContract(contract, status)),
    ],
  ];
}
