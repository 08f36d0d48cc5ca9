// A small application with forebay in front of it: its own login, a quota for each user, and a page
// of their files. docs/guides/web-application.md says how to run it.
const { randomUUID } = require("node:crypto");
const http = require("node:http");
const { text: readBody } = require("node:stream/consumers");
const { buildSync } = require("esbuild");
const { Webhook } = require("standardwebhooks");

const { PORT = 3000, UPLOADS = "http://localhost:8080", FOREBAY_TOKEN, FOREBAY_WEBHOOK_SECRET } = process.env;
const SITE = `http://localhost:${PORT}`, QUOTA = 20e6;
const signatures = new Webhook(FOREBAY_WEBHOOK_SECRET), sessions = new Map();
const script = buildSync({ entryPoints: [`${__dirname}/uppy.js`], bundle: true, write: false }).outputFiles[0].text;

const escape = (text) => String(text).replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
const userOf = (headers) => sessions.get(/(?:^|; )session=([^;]+)/.exec(headers.cookie ?? "")?.[1]);
const words = (status, body) => ({ status, body, headers: { "Content-Type": "text/plain; charset=utf-8" } });
const redirect = (Location, headers) => ({ status: 303, headers: { Location, ...headers } });
const page = (body) => ({
  status: 200,
  headers: { "Content-Type": "text/html; charset=utf-8" },
  body: `<!doctype html><meta name="viewport" content="width=device-width"><title>Your files</title>${body}`,
});

// forebay's listing stands in for a database.
async function filesOf(user, after = "") {
  const url = `${UPLOADS}/files/users/${user}/?after=${encodeURIComponent(after)}`;
  const reply = await fetch(url, { headers: { Authorization: `Bearer ${FOREBAY_TOKEN}` } });
  if (reply.status === 404) return [];
  if (!reply.ok) throw new Error(`forebay answered ${reply.status}`);
  const { entries, next } = await reply.json();
  return next ? [...entries, ...await filesOf(user, next)] : entries;
}

const roomBeside = (files) => files.reduce((room, file) => room - file.size, QUOTA);

// What forebay calls.
const calls = {
  async "/approve"({ method, path, keep_tree, headers, size = 0 }) {
    const user = userOf(headers);
    if (!user) return words(401, "Please log in first.");
    const claims = { prefix: `users/${user}`, rights: ["create", "read"], meta: { user } };
    if (method === "PUT" || (method === "POST" && path.startsWith("/files"))) {
      // Files in a folder of the client's choice would escape the count.
      if (path !== "/files/" || keep_tree || method === "PUT") return words(403, "Upload to /files/.");
      const room = roomBeside(await filesOf(user));
      if (size > room || room <= 0) return words(413, `Sorry, ${user}: that is over your quota. You have ${megabytes(room)} left.`);
      // For a body that does not say how long it is. Uploads that run at once each get all the room.
      claims.max_size = room;
    }
    return { status: 200, body: JSON.stringify(claims) };
  },

  async "/stored"({ receipt }) {
    const name = receipt.files[0]?.path.split("/").pop() ?? "";
    return redirect(`${SITE}/?new=${encodeURIComponent(name)}`);
  },
};

// What browsers call.
const pages = {
  // It takes anyone's word for who they are. Yours would ask for a password.
  async "POST /login"(request) {
    const user = new URLSearchParams(await readBody(request)).get("user") ?? "", session = randomUUID();
    if (!/^[a-z]{1,20}$/.test(user)) return words(400, "A name is 1 to 20 small letters.");
    sessions.set(session, user);
    return redirect("/", { "Set-Cookie": `session=${session}; HttpOnly; SameSite=Lax` });
  },

  async "GET /"(request, url) {
    const user = userOf(request.headers);
    if (!user) return page(`<form method="post" action="/login"><label>Name <input name="user"></label> <button>Log in</button></form>`);
    const files = await filesOf(user);
    const item = ({ name, size, url: link }) => `<li><a href="${escape(new URL(link, UPLOADS))}">${escape(name)}</a>
      ${megabytes(size)} ${name === url.searchParams.get("new") ? "<b>new</b>" : ""}</li>`;
    return page(`<h1>Files of ${user}</h1><ul>${files.map(item).join("")}</ul><p>${megabytes(roomBeside(files))} left</p>
      <form method="post" enctype="multipart/form-data" action="${UPLOADS}/files/">
        <label>By a plain form <input type="file" name="file" required></label> <button>Upload</button>
      </form>
      <p><label>By Uppy <input type="file" id="uppy" data-endpoint="${UPLOADS}/files/"></label> <output></output></p>
      <script src="/uppy.js"></script>`);
  },

  "GET /uppy.js": () => ({ status: 200, body: script, headers: { "Content-Type": "text/javascript" } }),
};

async function answer(request) {
  const url = new URL(request.url, SITE), call = calls[url.pathname];
  if (!call) return pages[`${request.method} ${url.pathname}`]?.(request, url) ?? words(404, "Not found.");
  return call(signatures.verify(await readBody(request), request.headers));
}

http.createServer(async (request, reply) => {
  const { status, headers, body } = await answer(request).catch((error) => {
    console.error(error.message);
    return words(500, "Something went wrong.");
  });
  reply.writeHead(status, headers).end(body);
}).listen(PORT, "127.0.0.1", () => console.log(`The example is at ${SITE}/`));
