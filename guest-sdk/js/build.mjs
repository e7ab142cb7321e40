// What `atoll build` runs, from the folder that holds the tools, in the project's folder:
//
//   node build.mjs MAIN_FILE SDK WIT OUTPUT

import { spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { componentize } from "@bytecodealliance/componentize-js";
import { build } from "esbuild";

const [main, sdk, witPath, output] = process.argv.slice(2);
const packages = fileURLToPath(new URL("node_modules", import.meta.url));

function checkTypes() {
  const tsc = [join(packages, "typescript/bin/tsc"), "--noEmit"];
  if (spawnSync(process.execPath, tsc, { stdio: "inherit" }).status !== 0) process.exit(1);
}

async function bundle() {
  const contents = `
    import ${JSON.stringify(join(sdk, "src/console.ts"))};
    import * as app from ${JSON.stringify(`./${main}`)};
    import { handlerOf } from ${JSON.stringify(join(sdk, "src/handler.ts"))};
    export const handler = handlerOf(app);`;
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: process.cwd() },
    bundle: true,
    format: "esm",
    target: "es2023",
    alias: { atoll: join(sdk, "src/index.ts") },
    external: ["atoll:*"],
    nodePaths: [packages],
    outfile: "bundle.js",
    sourcemap: "external",
    write: false,
  }).catch(() => process.exit(1));
  const text = (ending) => outputFiles.find((file) => file.path.endsWith(ending)).text;
  return { code: text(".js"), map: new SourceMap(JSON.parse(text(".map"))) };
}

/** For backtraces: where each line of the bundle is from, or 0 if it is the SDK's. */
function origins(code, map) {
  return code.split("\n").map((line, index) => {
    const { originalSource: file, originalLine } = map.findEntry(index, line.length);
    const isOurs = !file || file.startsWith(".atoll/") || file.includes("/atoll/tools/");
    return isOurs ? 0 : `${file}:${originalLine + 1}`;
  });
}

if (existsSync("tsconfig.json")) checkTypes();
const { code, map } = await bundle();
const sourcePath = join(dirname(output), "bundle.js");
writeFileSync(
  sourcePath,
  `${code}\nglobalThis.atollOrigins = ${JSON.stringify(origins(code, map))};`,
);
try {
  const disableFeatures = ["http", "fetch-event"];
  const made = await componentize({ sourcePath, witPath, worldName: "guest", disableFeatures });
  writeFileSync(output, made.component);
} catch (error) {
  console.error(error.message ?? error);
  process.exit(1);
}
