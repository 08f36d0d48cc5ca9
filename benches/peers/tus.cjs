// node tus.cjs DIR PORT: @tus/server with its file store.
const { FileStore } = require('@tus/file-store');
const { Server } = require('@tus/server');

const [directory, port] = process.argv.slice(2);
new Server({ path: '/files', datastore: new FileStore({ directory }) }).listen(Number(port), '127.0.0.1');
