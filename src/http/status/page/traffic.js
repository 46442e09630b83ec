// The parts of the page about all cached locations: the origin, the savings, the keys and the zones.

/* global DASH, badge, count, duration, facts, h, named, note, percent, rate, section, share, size, sum, table */
/* exported cacheZones, collapsing, keys, memoryZone, origins, rules, savings, trafficProblems, trafficTiles */

const LISTED = 8;
const LOW_SPACE_PERCENT = 3;
const YOUNG_EVICTION_SECONDS = 3600;
const SLOW_ORIGIN_SECONDS = 2;

const serverName = ({ name }) => name || '(no name)';
const fromCache = ({ outcomes }) => outcomes.hit + outcomes.stale + outcomes.revalidated;
const failures = ({ origin }) => origin.answers['5xx'] + origin.answers.none;
const millis = seconds => (seconds == null ? DASH : seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`);
const serverRate = (samples, { name }, pick) =>
  rate(samples, it => (named(it.servers, name) ? pick(named(it.servers, name)) : NaN));

// The mean wait for the origin's header, over all the samples at hand.
function recentLatency(samples, { name, origin }) {
  const before = named(samples[0].servers, name)?.origin.latency;
  const answers = origin.latency.count - before?.count;
  return answers > 0 ? (origin.latency.sum_seconds - before.sum_seconds) / answers : null;
}

function trafficProblems(samples, report) {
  const found = [];
  for (const server of report.servers) {
    const { state, last_failure } = server.origin;
    const subject = server.name ? `The origin of ${server.name}` : 'The origin';
    const since = `The last failure was ${duration(report.time - last_failure)} ago.`;
    if (state === 'failing') found.push(`${subject} is failing: its last requests all got 5xx or no answer. ${since}`);
    if (state === 'degraded') found.push(`${subject} has failed several recent requests. ${since}`);
    const latency = recentLatency(samples, server);
    if (latency >= SLOW_ORIGIN_SECONDS) found.push(`${subject} is slow: it takes ${millis(latency)} to answer.`);
  }
  for (const zone of report.cache_zones) {
    if (zone.limited_by === 'keys_zone') found.push(`The index of zone ${zone.name} is full. Enlarge its keys_zone.`);
    else if (zone.limited_by && (zone.eviction_age_seconds ?? Infinity) < Math.min(YOUNG_EVICTION_SECONDS, zone.inactive_seconds / 2)) {
      found.push(`Zone ${zone.name} is too small: it evicts what was used ${duration(zone.eviction_age_seconds)} ago.`);
    }
    if (zone.limited_by !== 'min_free' && zone.total_bytes > 0 && zone.free_bytes < 2 ** 30 &&
        share(zone.free_bytes, zone.total_bytes) < LOW_SPACE_PERCENT) {
      found.push(`Zone ${zone.name} has only ${size(zone.free_bytes)} of free space.`);
    }
  }
  return found;
}

function trafficTiles(samples, tile) {
  const history = pick => samples.map((_, at) => rate(samples, it => sum(it.servers, pick), at));
  const shares = (parts, wholes) => parts.map((part, at) => share(part, wholes[at]));
  const [hits, requests] = [history(fromCache), history(it => it.requests)];
  const sent = history(it => it.hit_bytes + it.origin_bytes);
  const asked = history(it => it.origin.requests);
  return [
    tile('Hit ratio', shares(hits, requests), percent, '', 100),
    tile('Requests', requests, count, '/s'),
    tile('Byte hit ratio', shares(history(it => it.hit_bytes), sent), percent, '', 100),
    tile('Sent', sent, size, '/s'),
    tile('To the origin', asked, count, '/s'),
    tile('Origin failures', shares(history(failures), asked), percent, '', 100),
  ];
}

function origins(samples, { servers }) {
  const columns = ['Server', 'Origin', 'Requests/s', '2xx', '3xx', '4xx', '5xx', 'No answer', 'Received', 'Wait now', 'p99'];
  return section('Origins', 'counts since nginx started', table(columns, servers.map(server => {
    const { state, answers, received_bytes, latency } = server.origin;
    return [h('code', serverName(server)), badge(state), count(serverRate(samples, server, it => it.origin.requests)),
      ...['2xx', '3xx', '4xx', '5xx', 'none'].map(name => count(answers[name])),
      size(received_bytes), millis(recentLatency(samples, server)), millis(latency.p99_seconds)];
  })));
}

function savings({ servers }) {
  const columns = ['Server', 'Requests', 'Hit ratio', 'By bytes', 'Saved', 'Stale', 'Revalidated', 'Bypassed', 'Collapsed', 'Memory'];
  return section('Savings', 'since nginx started', table(columns, servers.map(server => {
    const part = amount => percent(share(amount, server.requests));
    const { stale, revalidated, bypass } = server.outcomes;
    return [h('code', serverName(server)), count(server.requests), part(fromCache(server)),
      percent(share(server.hit_bytes, server.hit_bytes + server.origin_bytes)), size(server.hit_bytes),
      ...[stale, revalidated, bypass, server.collapsed, server.memory].map(part)];
  })));
}

function cacheZones({ cache_zones }) {
  const columns = ['Zone', 'Limited by', 'Used', 'Of', 'Free space', 'Entries', 'Index fill', 'Next to go, idle for'];
  return section('Capacity', null, table(columns, cache_zones.map(zone => [
    h('code', zone.name), badge(zone.limited_by === 'keys_zone' && 'full', zone.limited_by ?? 'nothing'),
    size(zone.used_bytes), size(zone.capacity_bytes), size(zone.free_bytes), count(zone.entries),
    percent(share(zone.entries, zone.capacity_entries)),
    zone.eviction_age_seconds == null ? DASH : duration(zone.eviction_age_seconds),
  ])));
}

function ranking(title, aside, items, line) {
  return section(title, aside,
    h('div.card.stack.ranking', items.length ? items.slice(0, LISTED).map(line) : h('p.quiet', 'None yet.')));
}

function keys({ hot_keys, missed_keys, recent_purges, time }) {
  const line = ({ key, count: times, reason, status }) => h('div',
    h('p.row', h('code', key), h('b', count(times))), reason && note(`not stored (${status}): ${reason}`));
  return [
    ranking('Hot keys', 'recent hits', hot_keys, line),
    ranking('Missed keys', 'recent misses', missed_keys, line),
    recent_purges.length > 0 && ranking('Last purges', null, recent_purges, purge => h('div',
      h('code', purge.purged), note(`from ${purge.client}`, `${duration(time - purge.time)} ago`))),
  ];
}

function memoryZone(zone) {
  return section(`Memory ${zone.name}`, `${size(zone.used_bytes)} of ${size(zone.capacity_bytes)}`, h('div.card', facts({
    'Hit ratio': percent(share(zone.hits, zone.hits + zone.misses)), Entries: count(zone.entries), Evicted: count(zone.evicted),
  })));
}

function collapsing({ fetches_saved, passed, resumed, failed }) {
  return section('Collapsing', null, h('div.card', facts({
    Saved: count(fetches_saved), Passed: count(passed), Resumed: count(resumed), Failed: count(failed),
  })));
}

function rules({ refused, heuristic, invalidations, stale_forbidden }) {
  return section('RFC 9111', null, h('div.card', facts({
    Refused: count(refused), Heuristic: count(heuristic), Invalidated: count(invalidations), 'Kept back': count(stale_forbidden),
  })));
}
