// What the Rust side gives the pages. Times are milliseconds from the start of the run.

/** A place in `Details.texts`. */
type TextPlace = number;

interface RunReport {
  name: string;
  grade: "good" | "bad" | "incomplete";
  findings: string[];
  totals: [label: string, value: string][];
  violations: { title: string; explanation: string; calls: number[] }[];
  /** Those that fail come first. */
  expectations: { file: string; line: number; text: string; holds: boolean; got: string }[];
  warnings: string[];
  /** What was summarised or left out. */
  notes: string[];
  length: number;
  slots: [slot: number, at: number][];
  series: {
    step: number;
    at: number[];
    committed: number[];
    failed: number[];
    median: (number | null)[];
    slowest: (number | null)[];
  };
  servers: { name: string; role: string; bands: ServerItem[]; marks: ServerItem[] }[];
  /** One band for each split. */
  network: ServerItem[];
  clients: string[];
  keys: {
    name: string;
    tenures: [from: number, until: number, holder: number][];
    /** The stretches whose leases are left out. */
    dropped?: [from: number, until: number, count: number][];
  }[];
  details: Details;
}

type BandKind = "down" | "frozen" | "suspects" | "link" | "leader" | "alone" | "sealing" | "split";
type MarkKind = "epoch" | "fence" | "seal" | "fenced" | "log";
type CallKind = "committed" | "aborted" | "unknown" | "pause" | "culprit";
type ItemKind = BandKind | MarkKind | CallKind | "tenure" | "dropped";

interface ServerItem {
  kind: BandKind | MarkKind;
  from: number;
  until: number;
  label?: string;
  text: string;
}

interface Details {
  calls: Call[];
  texts: string[];
  waits: [style: string, words: string][];
  pauses: { call: number; others: number }[];
  pauseCount: number;
}

interface Call {
  id: string;
  client: number;
  from: number;
  until: number;
  outcome: "committed" | "aborted" | "unknown";
  line: number;
  /** Whether the call is a reading step of an interactive transaction. */
  isStep?: boolean;
  reads: TextPlace[];
  writes: TextPlace[];
  spans: [wait: number, length: number][];
  retries?: TextPlace[];
  cause?: TextPlace;
  why?: TextPlace;
}

/** Something in a lane. */
interface Item {
  kind: ItemKind;
  from: number;
  until: number;
  row: number;
  label?: string;
  text?: string;
  holder?: number;
  call?: Call;
}

interface Lane {
  name: string;
  role: string;
  rows: number;
  /** In the order of their beginnings. */
  items: Item[];
}

interface LiveState {
  /** Tells this cluster from a later one at the same port. */
  cluster: string;
  at: number;
  slot: number;
  servers: LiveServer[];
  news: [at: number, line: string][];
}

interface LiveServer {
  name: string;
  tier: "TM" | "LM";
  state: "up" | "not ready" | "not answering" | "down" | "removed";
  /** When the server gave this answer. */
  at?: number;
  /** Since when a server that is not answering has owed an answer. */
  silentSince?: number;
  suspected?: string[];
  tm?: {
    partition: string | null;
    keyCount: number;
    commitCount: number;
    lag: number;
    leases: string[];
    leaseCount: number;
  };
  lm?: { leader: string | null; epoch: number; requestCount: number };
}
