/**
 * Uncaught, it rolls back, and the caller gets status 422 with this code and message.
 *
 * The host's refusals are thrown as these too. A refused operation has changed nothing.
 */
export class AtollError extends Error {
  override name = "AtollError";
  /** The word to match on. */
  readonly code: string;

  constructor(message: string, code = "guest_error") {
    super(message);
    this.code = code;
  }
}

/** Runs `read`, and blames whatever it throws on its input. */
export function reading<T>(code: string, what: () => string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw blame(code, what(), cause);
  }
}

export function blame(code: string, what: string, cause: unknown): AtollError {
  return new AtollError(`${what}: ${cause instanceof Error ? cause.message : cause}`, code);
}
