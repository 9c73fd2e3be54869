"""The named methods: recipes in public parts."""
