// Answers the search's requests for pages from pages.js, so that excerpts show without a server.
window.fetch = async (url) => ({
  text: async () => `<div role="main">${PAGES[url.split("/").pop()]}</div>`,
});
