// Resumable uploads from the application's page, with no credential but the session's cookie.
import Uppy from "@uppy/core";
import Tus from "@uppy/tus";

const input = document.querySelector("#uppy"), output = document.querySelector("output");
const uppy = new Uppy({ autoProceed: true }).use(Tus, { endpoint: input.dataset.endpoint, withCredentials: true, chunkSize: 4e6 });

input.onchange = () => uppy.addFile({ name: input.files[0].name, data: input.files[0] });
uppy.on("progress", (percent) => { output.value ||= percent > 0 ? "Uploading…" : ""; });
uppy.on("upload-error", (file, error) => {
  uppy.removeFile(file.id);
  output.value = error.originalResponse?.getBody() || error.message;
});
uppy.on("upload-success", (file) => location.assign(`/?new=${encodeURIComponent(file.name)}`));
