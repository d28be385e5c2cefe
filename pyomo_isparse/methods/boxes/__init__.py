"""Integer blocks with continuous links: branching on the links, with cuts that hold in a box."""
