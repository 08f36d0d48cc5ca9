// node busboy.cjs DIR PORT: streams each file part to a file of its own. The write stream's
// large buffer lets it batch the socket's 64 KiB reads into fewer, vectored writes.
const { createWriteStream } = require('node:fs');
const { createServer } = require('node:http');
const { pipeline } = require('node:stream/promises');
const busboy = require('busboy');

const BUFFER_BYTES = 1 << 20;
const [dir, port] = process.argv.slice(2);
let nextName = 0;

async function save(request) {
  const form = busboy({ headers: request.headers, highWaterMark: BUFFER_BYTES, fileHwm: BUFFER_BYTES });
  const writes = [];
  form.on('file', (_field, file) => {
    const target = createWriteStream(`${dir}/${nextName++}`, { highWaterMark: BUFFER_BYTES });
    writes.push(pipeline(file, target).catch((error) => error));
  });
  await new Promise((resolve, reject) => request.pipe(form).on('close', resolve).on('error', reject));
  const failure = (await Promise.all(writes)).find(Boolean);
  if (failure) throw failure;
}

createServer({ requestTimeout: 0 }, (request, response) => {
  save(request).then(
    () => response.writeHead(201, { 'Content-Length': 0 }).end(),
    (error) => response.writeHead(500).end(String(error)),
  );
}).listen(Number(port), '127.0.0.1');
