// Generates a TypeScript client from an OpenAPI document, and type-checks calls and their responses with it.
import { json } from "node:stream/consumers";
import path from "node:path";
import openapiTS, { astToString } from "openapi-typescript";
import ts from "typescript";

const { document, calls } = await json(process.stdin);

// findRoute returns the route of a path, preferring one with fewer parameters, and the values of those.
function findRoute(method, pathname) {
  const routes = Object.keys(document.paths).filter((route) => document.paths[route][method]);
  for (const route of routes.sort((a, b) => a.split("{").length - b.split("{").length)) {
    const match = pathname.match(new RegExp(`^${route.replace(/\{(\w+)\}/g, "(?<$1>[^/]+)")}$`));
    if (match) return [route, match.groups];
  }
  throw new Error(`the document has no route for ${method} ${pathname}`);
}

// typed gives the values of parameters the types that a program would have them in.
const typed = (entries) => Object.fromEntries([...entries].map(([name, value]) => [name, /^(\d+|true|false)$/.test(value) ? JSON.parse(value) : value]));

const lines = [`import createClient from "openapi-fetch"; import type { paths } from "./api.js"; const client = createClient<paths>();`];
for (const [i, call] of calls.entries()) {
  const url = new URL(call.path, "http://api");
  const [route, inPath] = findRoute(call.method.toLowerCase(), url.pathname);
  const params = { path: inPath && typed(Object.entries(inPath)), query: url.search ? typed(url.searchParams) : undefined, header: call.headers };
  const options = JSON.stringify({ params, body: call.body ? JSON.parse(call.body) : undefined });
  let line = `const result${i} = await client.${call.method}("${route}", ${options});`;
  // openapi-fetch lets unknown fields of a body pass, and a literal of the body's own type does not.
  const operation = `paths["${route}"]["${call.method.toLowerCase()}"]`;
  if (call.body) line += ` const body${i}: NonNullable<${operation}["requestBody"]>["content"]["application/json"] = ${JSON.stringify(JSON.parse(call.body))};`;
  if (call.response) line += ` const response${i}: typeof result${i}.data = ${JSON.stringify(JSON.parse(call.response))};`;
  lines.push(line);
}

// The files are only in memory, as if in this folder, where the packages are found.
const main = path.resolve("calls.ts");
const files = new Map([[main, lines.join("\n")], [path.resolve("api.ts"), astToString(await openapiTS(document))]]);
const options = { strict: true, noEmit: true, skipLibCheck: true, target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.NodeNext, types: [] };
const host = ts.createCompilerHost(options);
host.fileExists = (name) => files.has(name) || ts.sys.fileExists(name);
host.readFile = (name) => files.get(name) ?? ts.sys.readFile(name);

const problems = ts.getPreEmitDiagnostics(ts.createProgram([main], options, host)).map((problem) => ({
  call: problem.file?.fileName === main ? problem.file.getLineAndCharacterOfPosition(problem.start).line - 1 : -1,
  message: ts.flattenDiagnosticMessageText(problem.messageText, "\n"),
}));
console.log(JSON.stringify(problems));
