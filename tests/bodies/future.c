/* A library from an ABI that does not exist yet. */
const unsigned rtsched_body_v1[8] = {99};
