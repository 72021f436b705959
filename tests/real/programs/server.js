// Serves a count over HTTP, and is its own busiest client. A worker thread and the thread pool help.
const crypto = require("crypto"), events = require("events"), fs = require("fs"), http = require("http");
const assert = require("assert"), util = require("util"), zlib = require("zlib");
const { Worker } = require("worker_threads");

const nonce = crypto.randomBytes(8).toString("hex"), port = Number(process.argv[2]);
const agent = new http.Agent({ keepAlive: true });
const worker = new Worker(
  `const { parentPort } = require("worker_threads");
   let sum = 0;
   parentPort.on("message", (number) => parentPort.postMessage((sum += number)));`,
  { eval: true },
);
let count = 0;

async function ask() {
  const [response] = await events.once(http.get({ host: "127.0.0.1", port, path: "/count", agent }), "response");
  return String((await events.once(response, "data"))[0]);
}

async function work() {
  console.log("ready", nonce);
  for (let step = 1; !fs.existsSync("go"); step++) {
    assert.equal(await ask(), step);
    worker.postMessage(step);
    assert.equal((await events.once(worker, "message"))[0], (step * (step + 1)) / 2);
    const noise = crypto.randomBytes(200000);
    assert(zlib.gunzipSync(await util.promisify(zlib.gzip)(noise)).equals(noise));
    console.log("step", step);
  }
  console.log("passed", nonce);
  process.exit(0);
}

http
  .createServer((request, response) => response.end(request.url == "/count" ? String(++count) : nonce))
  .listen(port, "127.0.0.1", work);
