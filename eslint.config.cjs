// scripts/lint installs these packages and finds them through NODE_PATH.
const js = require('@eslint/js');
const globals = require('globals');

module.exports = [
    js.configs.recommended,
    { rules: { eqeqeq: ['error', 'smart'], 'no-var': 'error', 'prefer-const': 'error' } },
    { files: ['src/**'], languageOptions: { sourceType: 'script', globals: globals.browser } },
    { ignores: ['src/**'], languageOptions: { globals: globals.node } },
];
