//! The lease table of DADTKV under openraft.
