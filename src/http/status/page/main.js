// Asks this same address for JSON once a second, and for an explanation when the form is sent.

const INTERVAL = 1000;
const TIMEOUT = 5000;
const KEPT = 60;
const samples = [];
const byId = id => document.getElementById(id);

async function ask(name, value) {
  // Other arguments are kept, since an access check may need them.
  const query = new URLSearchParams(location.search);
  query.delete('format');
  query.set(name, value);
  const reply = await fetch(`${location.origin}${location.pathname}?${query}`, { signal: AbortSignal.timeout(TIMEOUT) });
  if (!reply.ok && reply.status != 400) throw new Error(`status ${reply.status}`);
  return reply.json();
}

function showLink(state, text) {
  byId('link').className = `badge ${tone(state)}`;
  patch(byId('link'), [new Text(text)]);
  byId('report').classList.toggle('stale', state != 'up');
}

async function refresh() {
  try {
    const report = await ask('format', 'json');
    if (report.time - samples.at(-1)?.time > (KEPT * INTERVAL) / 1000) samples.length = 0;
    if (samples.push(report) > KEPT) samples.shift();
    document.title = `${report.hostname} · cache-director`;
    patch(byId('about'), [new Text(`${report.hostname} · version ${report.version} · nginx ${report.nginx}`)]);
    patch(byId('report'), overview(samples));
    showLink('up', 'live');
  } catch (error) {
    console.warn(error);
    const last = samples.at(-1);
    showLink('failed', last ? `no answer since ${moment(last.time, Date.now() / 1000)}` : 'no answer');
  }
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, INTERVAL);
}

byId('ask').addEventListener('submit', async event => {
  event.preventDefault();
  const answer = await ask('explain', byId('subject').value.trim()).catch(error => ({ error: error.message }));
  byId('answer').replaceChildren(explanation(answer));
});
byId('subject').addEventListener('input', () => byId('answer').replaceChildren());
poll();
