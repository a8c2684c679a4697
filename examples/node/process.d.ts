// All that the example needs of Node, for the type checker.
declare const process: { argv: string[] };
