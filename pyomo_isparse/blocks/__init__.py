"""Values and minorants of one block's cost function Q."""
