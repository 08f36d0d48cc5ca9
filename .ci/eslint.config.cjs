const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  {
    // .ci/lint chooses the files, and some have a shebang in place of an extension.
    files: [() => true],
    rules: js.configs.recommended.rules,
    // A browser test holds code for Node and code for the page.
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
  },
];
