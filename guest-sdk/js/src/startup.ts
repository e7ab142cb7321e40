// Start-up hooks, which run before the host takes the snapshot that each attempt starts from.

export const stage = {
  /** False at build time. */
  hasHost: false,
  /** True in the snapshot. */
  hasStarted: false,
};

export const hooks: (() => unknown)[] = [];

/**
 * Runs a function once in each instance, before any other. It may log, but not use objects. What
 * it puts in globals is there in every attempt. An exception refuses the module.
 */
export function startup(hook: () => unknown): void {
  if (stage.hasHost) throw new TypeError("call `startup` at the top level of a file");
  hooks.push(hook);
}

// The engine's `Math.random` asks the host for each number. There is no host at build time, and it
// runs the hooks before each attempt if one has asked. So start-up draws from a fixed sequence.
const draw = Math.random;
let state = 1;

Math.random = function random(): number {
  if (stage.hasStarted) return draw();
  state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
  return state / 2 ** 32;
};
