"""The one way in which agents talk: exchanges with neighbours and sums along a tree, all of it counted."""
