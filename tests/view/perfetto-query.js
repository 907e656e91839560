// Loads a trace into Perfetto's own trace processor, and prints the strings that a query selects.
//
//     node perfetto-query.js PERFETTO_UI_FOLDER SQL < TRACE
//
// The processor is the WebAssembly build from Perfetto's web UI, which expects to be a web worker
// and speaks the protocol buffers of trace_processor.proto.
"use strict";
const fs = require("node:fs");
const path = require("node:path");
const vm = require("node:vm");

// By default node would print the whole of the minified bundle.
process.on("uncaughtException", (error) => {
  console.error(error.message);
  process.exit(1);
});

const [folder, sql] = process.argv.slice(2);
const Method = { append: 1, finalize: 2, query: 3 };

const varint = (n) => (n < 128 ? [n] : [(n & 127) | 128, ...varint(n >>> 7)]);
const field = (id, bytes) =>
  Buffer.concat([Buffer.from([...varint(id * 8 + 2), ...varint(bytes.length)]), bytes]);
const request = (method, ...fields) => field(1, Buffer.concat([Buffer.from([16, method]), ...fields]));

// The values at a path of field numbers in a message.
function find(message, [id, ...deeper]) {
  let at = 0;
  const number = () => (message[at] < 128 ? message[at++] : (message[at++] & 127) + 128 * number());
  const found = [];
  while (at < message.length) {
    const [tag, length] = [number(), number()];
    if (tag % 8 !== 2) continue;
    const value = message.subarray(at, (at += length));
    if (tag >>> 3 === id) found.push(...(deeper.length ? find(value, deeper) : [value]));
  }
  return found;
}

const read = (name) => fs.readFileSync(path.join(folder, name));
const worker = {
  WorkerGlobalScope: {},
  location: { href: "file:///" },
  XMLHttpRequest: class {
    open(_method, name) {
      this.response = read(name);
    }
    send() {}
  },
  console: { log() {}, warn() {}, error: console.error },
  crypto: require("node:crypto").webcrypto,
  ...{ Uint8Array, URL, TextDecoder, performance, setTimeout },
};
worker.self = worker;
vm.runInNewContext(read("engine_bundle.js").toString(), worker);

const replies = [];
const port = { postMessage: (bytes) => replies.push(Buffer.from(bytes)) };
worker.onmessage({ data: port });

// The processor has finished starting once node has nothing left to do.
process.once("beforeExit", () => {
  port.onmessage({ data: request(Method.append, field(101, fs.readFileSync(0))) });
  port.onmessage({ data: request(Method.finalize) });
  port.onmessage({ data: request(Method.query, field(103, field(1, Buffer.from(sql)))) });
  const strings = (...ids) => find(Buffer.concat(replies), [1, ...ids]).join("");
  process.stderr.write(strings(5) + strings(201, 2) + strings(203, 2));
  process.stdout.write(strings(203, 3, 5).replaceAll("\0", "\n"));
});
