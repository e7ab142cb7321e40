// What the SDK imports and a project does not install: the host's interfaces as componentize-js
// binds them, and the parts of the libraries that `atoll build` supplies.

declare module "atoll:space/objects@0.1.0" {
  export type Name = { tag: "key"; val: Uint8Array } | { tag: "id"; val: bigint };
  export type KeyRange = { start: Uint8Array; end: Uint8Array | undefined };
  export function get(name: Name): Uint8Array | undefined;
  export function getMany(names: Name[]): (Uint8Array | undefined)[];
  export function stat(
    name: Name,
  ): { size: bigint; version: bigint; expiresAtMs: bigint | undefined } | undefined;
  export function set(name: Name, value: Uint8Array, ttlMs: bigint | undefined): void;
  export function update(name: Name, value: Uint8Array): void;
  function remove(name: Name): void;
  export { remove as delete };
  export function add(name: Name, delta: bigint): void;
  export function scan(
    range: KeyRange,
    limit: number,
    options: { reverse: boolean; keysOnly: boolean },
  ): { entries: { key: Uint8Array; value: Uint8Array }[]; rest: KeyRange | undefined };
  export function allocate(value: Uint8Array, near: Name | undefined): bigint;
  export function read(name: Name, offset: bigint, length: number): Uint8Array | undefined;
  export function write(name: Name, offset: bigint, bytes: Uint8Array): void;
}

declare module "atoll:space/packed@0.1.0" {
  export function set(key: Uint8Array, value: Uint8Array): void;
}

declare module "atoll:space/text@0.1.0" {
  export function decode(bytes: Uint8Array): string;
}

declare module "atoll:space/host@0.1.0" {
  export function log(level: string, message: string): void;
  export function nowMs(): bigint;
  export function panicking(message: string): void;
}

declare module "atoll:space/identity@0.1.0" {
  export function who(): { role: string; token: string | undefined; schedule: string | undefined };
}

declare module "atoll:space/schedule@0.1.0" {
  type Call = {
    module: string | undefined;
    function: string;
    argument: string;
    atMs: bigint;
    everyMs: bigint | undefined;
  };
  export function enqueue(id: string | undefined, call: Call): string;
  export function cancel(id: string): boolean;
}

declare module "atoll:space/jobs@0.1.0" {
  type Worker = { job: string; index: number; count: number; incarnation: number; scratch: string };
  export function identify(): Worker;
  export function allowLocalCommits(allowed: boolean): void;
  export function begin(level: string): void;
  export function commit(): boolean;
  export function abort(): boolean;
  export function wait(timeoutMs: bigint | undefined): boolean;
  export function hint(name: import("atoll:space/objects@0.1.0").Name, audience: string): void;
  export function sync(): void;
  export function barrier(number: number): void;
  export function progress(done: bigint, total: bigint): void;
}

declare module "atoll:space/locks@0.1.0" {
  export function lock(name: Uint8Array, mode: string, timeoutMs: bigint | undefined): boolean;
  export function unlock(names: Uint8Array[]): void;
}

declare module "@msgpack/msgpack" {
  type Options = { useBigInt64: boolean; ignoreUndefined?: boolean; maxDepth?: number };
  export function encode(value: unknown, options: Options): Uint8Array;
  export function decode(bytes: Uint8Array, options: Options): unknown;
}

declare module "lossless-json" {
  export function parse(text: string, reviver: null, number: (text: string) => unknown): unknown;
  export function stringify(value: unknown): string | undefined;
}

declare module "loupe" {
  export function inspect(value: unknown, options: { truncate: number }): string;
}
