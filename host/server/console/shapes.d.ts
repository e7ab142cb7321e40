// The parts of the replies in docs/reference/http.md that the console reads.

export type Role = "admin" | "owner" | "write" | "read" | "call";
export type Me = { role: Role; tenant: string | null; token: string | null };
export type Fault = { code: string; message: string };
export type HotKey = { space: string; key: string; writes_per_second: number };

export interface Member {
  id: string;
  url: string;
  state: "joining" | "up" | "leaving" | "down";
  share: number;
  arc: string | null;
  responsive: boolean;
  bytes: number;
  memory_used: number;
  memory_limit: number;
  load: number;
  moved_in: number;
  moved_out: number;
}

export type Region = { prefix: string; holders: string[]; incoming: string[]; bytes: number };

export interface Lane {
  id: string;
  leader: string | null;
  voters: string[];
  lag: number;
  spaces: { name: string; regions: Region[] }[];
}

export interface Cluster {
  settled: boolean;
  coordinator: string | null;
  failures: number;
  problems: string[];
  nodes: Member[];
  lanes: Lane[];
}

export type Count = "requests" | "errors" | "calls" | "commits" | "conflicts" | "cpu_us";
export type Counts = Record<Count, number> & { latency: number[] };

export interface Stats {
  at_ms: number;
  latency_bounds_us: number[];
  sources: { id: string; tenants: (Counts & { name: string })[] }[];
  hot_keys: HotKey[];
}

export type Use = "bytes" | "objects" | "spaces" | "requests_per_second" | "cpu_ms_per_second";
export type Tenant = { name: string } & Record<Use, number> & Record<`max_${Use}`, number | null>;
export type Token = { id: string; role: Role; token?: string };
export type Space = { name: string; kind: string; isolation: string; replication: string };
export type Listed = { key: string; key_base64?: string; size: number; version: string };

export interface Module {
  name: string;
  version: string;
  size: number;
  sha256: string;
  functions: string[];
  jobs: string[];
  deployed_at_ms: number;
  http: boolean;
  restores: string | null;
}

export interface Job {
  id: string;
  module: string;
  function: string;
  workers: number;
  state: "running" | "done" | "failed" | "cancelled";
  started_at_ms: number;
  seconds: number;
  progress: { done: number; total: number };
  bytes_sent: number;
  conflicts: number;
  restarts: number;
  error: Fault | null;
  result: unknown;
}

export interface Schedule {
  id: string;
  module: string;
  function: string;
  args: unknown;
  at_ms: number;
  every_ms: number | null;
  state: "waiting" | "failed";
  error: Fault | null;
}

export type Line = { at_ms: number; level: string; message: string };
export type GuestLine = Line & { module: string; function: string };
export type WorkerLine = Line & { worker: number };
